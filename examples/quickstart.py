"""Fit the arrival delays of every aircraft that left New York in 2013, in one call."""

import time
from pathlib import Path

import jax
import numpy as np

import mqjax as mq


def load_delays() -> tuple[np.ndarray, list[np.ndarray]]:
    """Each aircraft's label, and its delays in minutes."""
    path = Path(__file__).parent / "data" / "flight_delays_by_aircraft.csv.gz"
    aircraft, delays = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
    order = np.argsort(aircraft, kind="stable")
    labels, starts = np.unique(aircraft[order].astype(int), return_index=True)
    return labels, np.split(delays[order], starts[1:])


def main() -> None:
    labels, series = load_delays()
    flights = np.array([len(delays) for delays in series])
    print(f"{len(series):,} aircraft, with {flights.min()} to {flights.max()} flights each")

    start = time.perf_counter()
    fit = mq.autofit(series)
    print(f"fitted in {time.perf_counter() - start:.1f} s: {int(fit.ok.sum()):,} of {len(series):,} ok")

    summarise = jax.jit(lambda dist: (*dist.quantile([0.5, 0.95]), dist.cvar(0.95)))
    median, bad_day, tail = map(np.asarray, summarise(fit.dist))
    print("\nThe worst tails among aircraft with at least 100 flights, in minutes late:")
    print(f"{'aircraft':>8} {'flights':>8} {'median':>8} {'95%':>8} {'mean of worst 5%':>17}")
    for n in np.argsort(np.where(flights >= 100, -tail, np.inf))[:10]:
        print(f"{labels[n]:8d} {flights[n]:8d} {median[n]:8.0f} {bad_day[n]:8.0f} {tail[n]:17.0f}")


if __name__ == "__main__":
    main()
