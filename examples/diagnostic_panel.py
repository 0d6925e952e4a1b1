"""Fit the arrival delays of New York's busiest aircraft of 2013, and draw the panel and a fan chart of the busiest."""

from pathlib import Path

import pandas as pd

import mqjax as mq

HERE = Path(__file__).parent


def main(folder: Path = HERE.parent / "docs" / "images") -> None:
    flights = pd.read_csv(HERE / "data" / "flight_delays_by_aircraft.csv.gz", header=0, names=["aircraft", "delay"])
    flights["aircraft"] = "A" + flights["aircraft"].astype(str)
    fit = mq.autofit(flights.groupby("aircraft")["delay"])
    busiest = fit[fit.to_frame().nlargest(20, "n").index]

    y = flights.loc[flights["aircraft"] == busiest[0].labels, "delay"].rename("minutes late")
    mq.plot.panel(busiest[0], y).flat[0].figure.savefig(folder / "panel.png", dpi=80)
    ax = mq.plot.fan(busiest)
    ax.set_ylabel("minutes late")
    ax.figure.savefig(folder / "fan.png", dpi=80)


if __name__ == "__main__":
    main()
