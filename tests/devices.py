"""Fit one panel on several devices, and compare with one device. It's a script, since devices are fixed at start-up.

python -m tests.devices                 four virtual devices
python -m tests.devices PORT RANK       one of two processes on 127.0.0.1, with two devices each
"""

import re
import sys
from functools import partial

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import mqjax as mq
from tests.reference import small_basis, workload

COLLECTIVES = re.compile("all-reduce|all-gather|all-to-all|collective-permute")
fit = partial(mq.fit, basis=small_basis(), smoothness=1.0)


def check(result, expected):
    got = multihost_utils.process_allgather((result.dist.loc, result.dist.weights, result.status), tiled=True)
    for mine, theirs in zip(got, (expected.dist.loc, expected.dist.weights, expected.status), strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=1e-7, atol=1e-9)


def virtual_devices(y):
    whole, even = fit(y), y[:8]
    check(mq.shard(fit)(y), whole)
    check(mq.shard(mq.autofit)(y), mq.autofit(y))
    slopes = jax.grad(lambda y: mq.shard(lambda y: fit(y).dist.loc)(y).sum())(y)
    np.testing.assert_allclose(slopes.sum(1), 1, rtol=1e-8)  # a shift of the data shifts loc
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((4,), ("series",), axis_types=(kind,))
        spread = jax.device_put(even, NamedSharding(mesh, PartitionSpec("series")))
        result = fit(spread)
        assert result.dist.weights.sharding.shard_shape(result.dist.weights.shape)[0] == 2
        check(result, whole[:8])
    check(mq.autofit(spread), mq.autofit(even))
    own = jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=PartitionSpec("series"), out_specs=PartitionSpec("series"))
    for function, argument in ((own, spread), (mq.shard(fit), even)):
        program = jax.jit(function).lower(argument).compile()
        assert not COLLECTIVES.search(program.as_text())
        check(program(argument), whole[:8])


def two_processes(y):
    assert jax.process_count() == 2
    check(mq.shard(fit)(y), fit(y))
    check(fit(mq.shard(lambda y: y)(y[:8])), fit(y[:8]))
    np.testing.assert_allclose(mq.stream(mq.shard(fit), y, progress=False).dist.loc, fit(y).dist.loc, atol=1e-9)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
    if sys.argv[1:]:
        address = f"127.0.0.1:{sys.argv[1]}"
        options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
        jax.distributed.initialize(address, 2, int(sys.argv[2]), **options)
    assert jax.device_count() == 4
    (two_processes if sys.argv[1:] else virtual_devices)(workload(11, 100))
    print("as on one device")
