"""Systems without edges, which compile quickly, for tests of everything around the execution."""

import jax.numpy as jnp

import hybrax as hx

DECAY = hx.HybridSystem({"decay": lambda t, x, u, p: -p["k"] * x})
DRIVEN = hx.HybridSystem({"driven": lambda t, x, u, p: u})
# x = 1 + t², until the field turns NaN just after t = p.
BREAKS = hx.HybridSystem(
    {
        "idle": lambda t, x, u, p: 0 * x,
        "rising": hx.assume_smooth(lambda t, x, u, p: jnp.where(t > p, jnp.nan, 2 * t)),
    }
)


def decay(x0=(1.0,), k=1.0, **run):
    """x' = −k x, by default to t = 1 and with only the end saved."""
    return hx.simulate(DECAY, x0, **({"t1": 1.0, "params": {"k": k}, "save": "final"} | run))


def breaks(at, **run):
    run = {"t1": 1.0, "h": 0.25, "mode": "rising"} | run
    return hx.simulate(BREAKS, [1.0], params=at, **run)


def rk4_factor(z):
    """What a step of RK4 multiplies the solution of x' = λ x by, for z = λ h."""
    return 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24
