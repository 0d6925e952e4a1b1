"""The distribution of a delivery's time, given its hour, distance and carrier. The table is simulated."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mqjax as mq


def deliveries(rows: int, seed: int) -> pd.DataFrame:
    """Rush hours and distance slow a delivery and make it less certain. One carrier is erratic."""
    rng = np.random.default_rng(seed)
    hour = rng.uniform(6, 22, rows)
    distance = rng.uniform(1, 15, rows)
    carrier = rng.choice(["bike", "van", "courier"], rows)
    rush = np.exp(-((hour - 8.5) ** 2) / 2) + np.exp(-((hour - 17.5) ** 2) / 3)
    usual = 8 + np.where(carrier == "bike", 3, 2) * distance + 12 * rush
    delay = (1 + 3 * rush + 3 * (carrier == "courier")) * rng.gamma(2, size=rows)
    return pd.DataFrame({"hour": hour, "distance": distance, "carrier": carrier, "minutes": usual + delay})


def main(folder: Path = Path(__file__).parent.parent / "docs" / "images") -> None:
    past = deliveries(3000, seed=0)
    future = deliveries(2000, seed=1)
    model = mq.autofit_conditional(past["minutes"], past.drop(columns="minutes"))
    print(model)

    figure, axes = plt.subplots(1, 4, figsize=(14, 3.6), layout="constrained")
    mq.plot.effects(model, past, axes=axes[:3])
    mq.plot.calibration(model.predict(future), future["minutes"], ax=axes[3])
    figure.savefig(folder / "regression.png", dpi=80)


if __name__ == "__main__":
    main()
