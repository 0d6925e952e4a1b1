"""Data in pieces: sketches against their peers, and tables and cubes on a Dask cluster of two worker processes.

python run.py bench pieces [cases] [sketches] [table] [cube] [faults]

`table` writes 1 GB of Parquet files to a temporary folder. Workers' memory is read as Linux reports it.
"""

import contextlib
import os
import pickle
import signal
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import crick
import dask.array as da
import dask.dataframe as dd
import datasketches
import ddsketch
import distributed
import jax
import numpy as np
import pandas as pd
import xarray as xr

import mqjax as mq
from benchmarks.harness import peak_megabytes, race, run_parts, timed
from tests.pieces.laws import LAWS

LEVELS = np.array([0.5, 0.99, 0.999])
PIECES, PIECE = 400, 1000
GROUPS, ROWS_IN_FILE = 1000, 1_000_000
DAYS, LATITUDES = 10_000, 250  # so that each longitude is 10 MB


@contextlib.contextmanager
def two_workers() -> Iterator[distributed.Client]:
    local = {"host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit="1.5GB", scheduler_kwargs=scheduler, **local
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


def peaks(client: distributed.Client) -> str:
    of_workers = " and ".join(f"{peak:,.0f}" for peak in client.run(peak_megabytes).values())
    return f"workers' peaks {of_workers} MB"


def relative_error(found: Any, expected: Any) -> float:
    """The worst. A quantile that is 0 must be found so."""
    return float(np.max(np.abs(np.asarray(found) - expected) / np.maximum(np.abs(expected), 1e-9)))


def cases() -> None:
    rng = np.random.default_rng(0)
    y = LAWS["latencies with retries"](rng, PIECES * PIECE)
    with two_workers():
        fit = mq.autofit(da.from_array(y, PIECE))
        print(f"Latencies: Q(0.999) is {fit.dist.quantile(0.999):,.0f}, and the sample's {np.quantile(y, 0.999):,.0f}")

        model, observed = (rain(rng, dry) for dry in (0.75, 0.71))
        mapped = mq.quantile_map(model, mq.autofit(model), mq.autofit(observed), key=jax.random.key(0))
        shares = ", ".join(f"{(each == 0).mean().compute().item():.1%}" for each in (model, observed, mapped))
        print(f"Dry days of the model, the observations and the mapped model: {shares}; lazy: {bool(mapped.chunks)}")

    past, warmed, observed = (rng.normal(*law, (200, 900)) for law in [(286, 2), (294, 2), (288, 3)])
    mapped = mq.quantile_map(warmed.T, mq.autofit(past), mq.autofit(observed))
    for name, values in (("mapped", mapped.T), ("true", 288 + 1.5 * (warmed - 286))):
        spread = np.quantile(values.max(1), [0, 0.05, 0.5, 0.95, 1]).round(1)
        print(f"A warmer climate's {name} maximum in 200 trials (least, 5%, median, 95%, greatest): {spread}")


def rain(rng: np.random.Generator, dry: float) -> xr.DataArray:
    amounts = rng.gamma(0.8, 5, (3650, 20)) * (rng.random((3650, 20)) > dry)
    return xr.DataArray(amounts.astype(np.float32), dims=("time", "cell")).chunk(cell=5)


class Method(NamedTuple):
    sketch: Callable[[np.ndarray], Any]
    merge: Callable[[list[Any]], Any]
    quantiles: Callable[[Any], Any]
    size: Callable[[Any], int] = lambda sketch: len(pickle.dumps(sketch))


def updated(new: Callable[[], Any], values: np.ndarray) -> Any:
    sketch = new()
    sketch.update(values)
    return sketch


def t_digest(values: np.ndarray) -> crick.TDigest:
    digest = updated(crick.TDigest, values)
    digest.centroids()  # which empties its buffer
    return digest


def dd_sketch(values: np.ndarray) -> ddsketch.DDSketch:
    sketch = ddsketch.DDSketch()
    for value in values.tolist():  # it takes no arrays
        sketch.add(value)
    return sketch


def one_by_one(new: Callable[[], Any], sketches: list[Any]) -> Any:
    whole = new()
    for sketch in sketches:
        whole.merge(sketch)
    return whole


METHODS = {  # each with its own defaults
    "mqjax": Method(mq.Sketch, mq.Sketch.merge, lambda sketch: mq.autofit(sketch).dist.quantile(LEVELS)),
    "t-digest": Method(t_digest, partial(one_by_one, crick.TDigest), lambda digest: digest.quantile(LEVELS)),
    "DDSketch": Method(
        dd_sketch, partial(one_by_one, ddsketch.DDSketch), lambda sketch: list(map(sketch.get_quantile_value, LEVELS))
    ),
    "KLL": Method(
        partial(updated, datasketches.kll_doubles_sketch),
        partial(one_by_one, datasketches.kll_doubles_sketch),
        lambda sketch: sketch.get_quantiles(LEVELS.tolist()),
        lambda sketch: len(sketch.serialize()),
    ),
}


def sketch_each(method: Method, pieces: list[np.ndarray]) -> list[Any]:
    return [method.sketch(piece) for piece in pieces]


def sketches() -> None:
    rng = np.random.default_rng(0)
    rows = {}
    for law, draw in LAWS.items():
        y = draw(rng, PIECES * PIECE)
        pieces = np.split(y, PIECES)
        whole = race({name: partial(method.sketch, y) for name, method in METHODS.items()})
        pieced = race({name: partial(sketch_each, method, pieces) for name, method in METHODS.items()})
        parts = {name: sketch_each(method, pieces) for name, method in METHODS.items()}
        merging = race({name: partial(method.merge, parts[name]) for name, method in METHODS.items()})
        for name, method in METHODS.items():
            merged = [method.merge([parts[name][n] for n in rng.permutation(PIECES)]) for _ in range(2)]
            found = [method.quantiles(sketch) for sketch in merged]
            rows[law, name] = {
                "worst error, %": 100 * relative_error(found, np.quantile(y, LEVELS)),
                "same in any order": np.array_equal(*found),
                "kB": method.size(merged[0]) / 1000,
                "ns a value, whole": 1e9 * whole[name] / len(y),
                "in pieces": 1e9 * pieced[name] / len(y),
                "merging": 1e9 * merging[name] / len(y),
            }
    print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string())


def write_latencies(folder: Path, files: int, rows: int = ROWS_IN_FILE) -> list[Path]:
    """Every file has every endpoint, and each endpoint its own scale."""
    names = [f"/api/{n:04d}" for n in range(GROUPS)]
    paths = [folder / f"{n:03d}.parquet" for n in range(files)]
    for seed, path in enumerate(paths):
        rng = np.random.default_rng(seed)
        group = rng.integers(GROUPS, size=rows)
        ms = LAWS["latencies with retries"](rng, rows) * (1 + group / GROUPS)
        pd.DataFrame({"endpoint": np.take(names, group), "ms": ms}).to_parquet(path)
    return paths


def by_endpoint(logs: Any) -> Any:
    return mq.grouped(logs["ms"], logs["endpoint"])


def table() -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = write_latencies(Path(folder), 100)
        for files in (10, 100):
            with two_workers() as client:
                mq.Sketch(by_endpoint(dd.read_parquet(paths[:2])))  # so that the workers have imported everything
                seconds, fit = timed(lambda files=files: mq.autofit(by_endpoint(dd.read_parquet(paths[:files]))))
                print(f"{files} million rows: {seconds:.1f} s; {peaks(client)}; {fit.ok.sum()} of {GROUPS} are ok")
            some = fit.labels[::20].tolist()
            in_memory = mq.autofit(by_endpoint(pd.read_parquet(paths[:files], filters=[("endpoint", "in", some)])))
            found, expected = (each.dist.quantile(LEVELS[:, None]) for each in (fit[some], in_memory))
            print(f"  {len(some)} groups are within {relative_error(found, expected):.2%} of their fits in memory")


def rain_cube(longitudes: int, chunks: tuple[int, int, int]) -> xr.DataArray:
    """In float32, drawn by the workers as it is needed."""
    uniform = da.random.default_rng(0).random((DAYS, LATITUDES, longitudes), np.float32, chunks=chunks)
    amounts = da.maximum(-5 * da.log1p(-uniform) - 4, 0)
    coordinates = {"lat": np.linspace(-60, 60, LATITUDES), "lon": np.arange(longitudes) * 0.5}
    return xr.DataArray(amounts, coordinates, ("time", "lat", "lon"))


def cube() -> None:
    for layout, chunks in {"space": (DAYS, 25, 20), "time": (50, LATITUDES, 400)}.items():
        for longitudes in (40, 400):
            lazy = rain_cube(longitudes, chunks)
            with two_workers() as client:
                mq.autofit(rain_cube(2, (DAYS, LATITUDES, 1)))
                seconds, fit = timed(partial(mq.autofit, lazy))
                print(f"{lazy.nbytes / 1e9:.1f} GB cut in {layout}: {seconds:.1f} s; {peaks(client)};", end=" ")
                corner = mq.autofit(lazy[:, -10:, -10:].compute())
            found, expected = (each.dist.quantile(LEVELS[:, None, None]) for each in (fit[-10:, -10:], corner))
            print(f"{fit.ok.mean():.2%} are ok; 100 cells are within {relative_error(found, expected):.1g} of memory's")


def with_a_worker_stopped(client: distributed.Client, call: Callable[[], Any]) -> Any:
    """The call's result, if a worker is killed when half of its usual time has passed."""
    seconds = timed(call)[0]
    process = min(client.run(os.getpid).values())
    stopper = threading.Timer(seconds / 2, os.kill, [process, signal.SIGKILL])
    start = time.perf_counter()
    stopper.start()
    result = call()
    print(f"A worker was stopped after {seconds / 2:.1f} of {time.perf_counter() - start:.1f} s.", end=" ")
    stopper.join()
    client.wait_for_workers(2)  # Dask starts another
    return result


def faults() -> None:
    with tempfile.TemporaryDirectory() as folder, two_workers() as client:
        paths = write_latencies(Path(folder), 12, ROWS_IN_FILE // 2)

        def sketch() -> mq.Sketch:
            return mq.Sketch(by_endpoint(dd.read_parquet(paths)))

        print("The sketch is the same:", sketch() == with_a_worker_stopped(client, sketch))
        lazy = rain_cube(20, (DAYS, 25, 10))
        fit, again = mq.autofit(lazy), with_a_worker_stopped(client, partial(mq.autofit, lazy))
        print("The cube's fit is the same:", np.array_equal(fit.dist.weights, again.dist.weights))

        with warnings.catch_warnings(record=True) as caught:
            spoilt = mq.autofit(lazy.where((lazy["lat"] != 60) | (lazy["lon"] != 0) | (lazy < 20), np.inf))
        are_same = (spoilt.dist.weights == fit.dist.weights).all(-1)
        print(f"One bad cell: {are_same.sum()} of {are_same.size} are unchanged. {caught[0].message}")

        pd.read_parquet(paths[7]).assign(ms=np.nan).to_parquet(paths[7])
        report_error("A file of NaN", sketch)
        paths[5].write_bytes(paths[5].read_bytes()[:1000])
        report_error("A file that is cut short", lambda: mq.Sketch(dd.read_parquet(paths[:7])["ms"]))


def report_error(title: str, call: Callable[[], Any]) -> None:
    try:
        call()
    except Exception as error:
        print(f"{title}: {error}")
    else:
        print(f"{title} was not noticed")


if __name__ == "__main__":
    run_parts(__doc__, cases, sketches, table, cube, faults)
