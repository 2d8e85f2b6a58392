"""A cheap model for ensembles, and the checks that need several devices or processes.

A process fixes its devices when JAX starts, so those checks run as a script:
`ensembles.py` for two devices, and `ensembles.py ADDRESS RANK` for one of two processes.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import hybrax as hx

DECAY = hx.HybridSystem({"decay": lambda t, x, u, p: -p * x}, [])
STARTS = np.arange(1.0, 15.0).reshape(7, 2)
ONE_BAD = np.where(np.arange(7)[:, None] == 3, np.nan, STARTS)


def run(x0, rate=1.0, **options):
    euler = hx.Euler()
    return hx.simulate(
        DECAY, x0, t1=1.0, steps=10, params=rate, integrator=euler, save="final", **options
    )


def ends(starts, rate=1.0, **options):
    return hx.ensemble(lambda x0: run(x0, rate).xs[-1], starts, **{"chunk_size": 2} | options)


def factor(rate=1.0):
    """What ten Euler steps multiply the state by."""
    return (1 - rate / 10) ** 10


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-13)


def check_values_gradients_and_failures():
    assert_close(ends(STARTS, 2.0), factor(2.0) * STARTS)
    with pytest.raises(Exception, match="x0 must be finite|failed in process"):
        ends(ONE_BAD)

    gradients = jax.jit(jax.grad(lambda starts, rate: ends(starts, rate).sum(), (0, 1)))
    with pytest.raises(Exception, match="x0 must be finite"):
        jax.block_until_ready(gradients(ONE_BAD, 1.0))
    # The failure leaves nothing behind.
    in_starts, in_rate = gradients(STARTS, 1.0)
    assert_close(in_rate, -(0.9**9) * STARTS.sum())
    for shard in in_starts.addressable_shards:
        assert_close(shard.data, factor())


def check_two_devices():
    jax.config.update("jax_num_cpu_devices", 2)
    check_values_gradients_and_failures()

    # Plain vmap of a sharded batch keeps the kernel, and each device runs its own members.
    sharding = NamedSharding(Mesh(jax.devices(), "members"), PartitionSpec("members"))
    for count in (6, 7):
        starts = jax.device_put(np.tile(STARTS, (2, 1)), sharding)
        plain = jax.jit(lambda x, n=count: jax.vmap(lambda x0: run(x0, throw=False).xs[-1])(x[:n]))
        compiled = plain.lower(starts).compile()
        assert "xla_cpu_small_call" in compiled.as_text()
        assert_close(compiled(starts), factor() * STARTS[:count])
    assert_close(hx.ensemble(jnp.sqrt, STARTS, devices=jax.devices()[1:]), np.sqrt(STARTS))


def check_two_processes(address, rank):
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    assert (jax.device_count(), jax.local_device_count()) == (2, 1)
    check_values_gradients_and_failures()

    # The members are dealt in turn, and both processes get every result.
    def rank_of(member):
        kind = jax.ShapeDtypeStruct((), jnp.int32)
        return jax.pure_callback(lambda _: np.int32(rank), kind, member, vmap_method="sequential")

    np.testing.assert_array_equal(hx.ensemble(rank_of, STARTS), np.arange(7) % 2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    jax.config.update("jax_numpy_rank_promotion", "raise")
    check_two_processes(*sys.argv[1:]) if sys.argv[1:] else check_two_devices()
