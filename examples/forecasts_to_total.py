"""From five regions' stated forecasts of hospital admissions to the national total, and the risk of running short.

python examples/forecasts_to_total.py
"""

import numpy as np

import mqjax as mq

LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
# Invented figures. The smallest region states a real chance of no admissions at all.
FORECASTS = {
    "north": [120, 170, 210, 265, 380],
    "south": [300, 390, 470, 570, 790],
    "east": [40, 65, 90, 125, 210],
    "west": [85, 110, 135, 165, 230],
    "islands": [0, 0, 3, 9, 30],
}
CORRELATION = 0.6  # between any two regions, since one epidemic drives them all
BEDS = 1400


def totals() -> dict[str, mq.MixtureQuantile]:
    regions = mq.autofit_quantiles(LEVELS, list(FORECASTS.values()), support=(0, np.inf)).dist
    matrix = np.where(np.eye(len(FORECASTS)) > 0, 1, CORRELATION)
    return {
        "independent": mq.total(regions),
        f"correlated at {CORRELATION}": mq.total(regions, matrix),
        "comonotone": mq.total(regions, "comonotone"),
    }


def main() -> None:
    print(f"{'The regions are':20}{'median':>8}{'Q(0.99)':>9}{'CVaR(0.99)':>12}{'P(short)':>10}")
    for name, total in totals().items():
        median, extreme = total.quantile([0.5, 0.99])
        print(f"{name:20}{median:8.0f}{extreme:9.0f}{total.cvar(0.99):12.0f}{total.sf(BEDS):10.1%}")


if __name__ == "__main__":
    main()
