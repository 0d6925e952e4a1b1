"""Fit the arrival delays of New York's busiest aircraft of 2013, print the summary, and draw the diagnostic panel."""

from pathlib import Path

import numpy as np

import mqjax as mq

HERE = Path(__file__).parent


def main() -> None:
    path = HERE / "data" / "flight_delays_by_aircraft.csv.gz"
    aircraft, delays = np.loadtxt(path, dtype=int, delimiter=",", skiprows=1, unpack=True)
    y = delays[aircraft == np.bincount(aircraft).argmax()]

    fit = mq.autofit(y)
    print(fit.summary(y))

    figure = mq.plot.panel(fit, y).flat[0].figure
    figure.suptitle(f"mq.autofit on the arrival delays, in minutes, of one aircraft's {len(y)} flights")
    figure.savefig(HERE.parent / "docs" / "images" / "panel.png", dpi=80)


if __name__ == "__main__":
    main()
