"""Many columns, many lengths and many series, in float64.

Name the parts to run: wide, ragged, lengths, growth, streaming, hangs. The default is all of them.
"""

import faulthandler
import json
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import nnls

import mqjax as mq
from benchmarks.harness import machine, race, timed
from benchmarks.reference_workload import BASIS, nnls_on_qr, scaled_design, share_of_tolerance
from examples.quickstart import load_delays
from mqjax import bases
from tests.reference import evaluate, workload

fit = partial(mq.fit, basis=BASIS, smoothness=1.0)


def wide() -> None:
    basis, y = bases.Normal() + bases.ISpline(100), workload(1000, 4000)
    peer = nnls_on_qr(*scaled_design(evaluate(basis, np.arange(1, 4001) / 4001), splines=103), 4000, y.dtype)
    ours = partial(fit, basis=basis)
    times = race({"peer": lambda: peer(y), "fit": lambda: ours(y), "traced": partial(jax.jit(jax.vmap(ours)), y)}, 3)
    print(
        f"1,000 series of 4,000 values on 104 columns: {times['fit'] * 1e3:.0f} µs a series, "
        f"{times['peer'] / times['fit']:.1f} times as fast as tuned NumPy ({times['peer'] / times['traced']:.1f} as "
        f"jit(vmap)), at {share_of_tolerance(y[:20], ours(y).dist.weights, basis):.0e} of the tolerance"
    )


def ragged() -> None:
    series, design_for = load_delays()[1], cache(scaled_design)

    def peer() -> None:
        for row in series:
            design, target = design_for(len(row))[0], np.zeros(len(row) + 7)
            target[: len(row)] = np.sort(row) - row.mean()
            nnls(design, target)

    times = race({"peer": peer, "fit": lambda: fit(series)})
    print(
        f"{len(series):,} ragged series: {times['fit'] * 1e3:.0f} ms, {times['peer'] / times['fit']:.1f} times as fast "
        f"as nnls with cached designs, at {share_of_tolerance(series, fit(series).dist.weights):.0e} of the tolerance"
    )


def in_new_process(*arguments: Any) -> Any:
    return json.loads(subprocess.check_output([sys.executable, "-m", __spec__.name, "--child", json.dumps(arguments)]))


def with_peak_memory(call: Callable[[], Any]) -> tuple[float, float, Any]:
    """The time, the most megabytes gained meanwhile (on Linux; pages of mapped files don't count), and the result."""

    def anonymous() -> float:
        return int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]) / 1024

    def watch() -> None:
        while not finished.wait(0.005):
            seen.append(anonymous())

    seen, finished = [anonymous()], threading.Event()
    threading.Thread(target=watch, daemon=True).start()
    seconds, result = timed(call)
    finished.set()
    return seconds, max(*seen, anonymous()) - seen[0], result


def child(part: str, *arguments: Any) -> Any:
    if part == "lengths":
        function, rng = mq.autofit if arguments[0] == "autofit" else fit, np.random.default_rng(0)
        return timed(lambda: [function(rng.normal(size=n)) for n in range(10, 1010, 5)])[0]
    if part == "streaming":
        seconds, megabytes, result = with_peak_memory(lambda: mq.stream(fit, arguments[0], progress=False))
        return seconds, megabytes, int(result.ok.sum())
    y = workload(*arguments)
    _, megabytes, result = with_peak_memory(lambda: fit(y))
    return race({"fit": lambda: fit(y)}, 3)["fit"], megabytes, bool(result.ok.all())


def lengths() -> None:
    for name in ("fit", "autofit"):
        print(f"{name} on 200 lengths, one call each, from a cold start: {in_new_process('lengths', name):.1f} s")


def growth() -> None:
    print("| Series | Length | Warm time (s) | Memory of the first call (MB) | All ok |\n" + "|---" * 5 + "|")
    for shape in ((10_000, 1000), (100_000, 1000), (10_000, 10_000), (1, 10**6), (1, 10**7)):
        seconds, megabytes, ok = in_new_process("growth", *shape)
        print(f"| {shape[0]:,} | {shape[1]:,} | {seconds:.3f} | {megabytes:,.0f} | {ok} |")


def streaming() -> None:
    """It writes a file of 8 GB to the temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        path, block = Path(folder, "panel.npy"), workload(10_000, 1000)
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 1000)})
            for shift in range(100):
                file.write((block + shift).data)
        seconds, megabytes, ok = in_new_process("streaming", str(path))
    print(f"a million series from a mapped file: {seconds:.0f} s, {megabytes:,.0f} MB, {ok:,} ok")


def hangs() -> None:
    y = workload(512, 1000)
    for precision in (np.float64, np.float32):
        slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda row: fit(row).dist.quantile(0.99))))
        for shift in range(200):
            faulthandler.dump_traceback_later(120, exit=True)
            values, gradients = slopes((y + shift / 200).astype(precision))
            np.testing.assert_allclose(gradients.sum(1), np.ones_like(values), rtol=1e-3)
        faulthandler.cancel_dump_traceback_later()
        print(f"200 batched calls with gradients in {precision.__name__}: none hung")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(child(*json.loads(sys.argv[2]))))
        sys.exit()
    print(machine())
    for part in (wide, ragged, lengths, growth, streaming, hangs):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
