"""Pictures of fits and distributions. Each function takes and returns matplotlib axes; matplotlib loads on first use.

`model` is an `mq.Fit` or an `mq.MixtureQuantile`: a batch for `fan`, and a single one, such as `fit[0]`, otherwise.
`y` is that series' samples, whose missing values are omitted, and `sample_weight` their counts.
"""

from mqjax.plot._curves import contributions, qq, quantiles, tail
from mqjax.plot._density import density
from mqjax.plot._fan import fan
from mqjax.plot._panel import panel
from mqjax.plot._regression import calibration, effects

__all__ = ["calibration", "contributions", "density", "effects", "fan", "panel", "qq", "quantiles", "tail"]
