"""What the search for switches costs, beside the same field under `assume_smooth`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import hybrax as hx

from . import problems
from .measuring import Options, duration, table, timed

RANDOM = np.random.default_rng(0)
WEIGHTS = RANDOM.normal(size=(256, 4)), RANDOM.normal(size=(4, 256)) / 256


def _limited(t: Any, x: Any, u: Any, p: Any) -> Any:
    """The walker's field, with four limits of rate and a torque that cuts in late."""
    rates = jnp.clip(problems.walk(t, x, u, p), -1e6, 1e6)
    return rates + jnp.where(x[0] > 1e6, 1.0, 0.0) + jnp.where(t > 1e6, 1.0, 0.0)


def _network(t: Any, x: Any, u: Any, p: Any) -> Any:
    return WEIGHTS[1] @ jax.nn.relu(WEIGHTS[0] @ x) - x


def cost(options: Options) -> str:
    """100,000 steps of RK4, or chosen ones."""
    rows = []
    fields = {
        "No switch": (problems.walk, 10**5),
        "Ten switches, never reached": (_limited, 10**5),
        "The same, with chosen steps": (_limited, None),
        "256 ReLUs": (_network, 10**5),
    }
    for name, (field, steps) in fields.items():
        calls = [
            jax.jit(
                lambda x0, f=f, n=steps: hx.simulate(f, x0, t1=1.0, steps=n, save="final").xs[0]
            )
            for f in (field, hx.assume_smooth(field))
        ]
        first = [timed(call, problems.ON_ORBIT, seconds=0).first for call in calls]
        a, b = np.min(
            [
                [timed(call, problems.ON_ORBIT, seconds=0.1).warm for call in calls]
                for _ in range(2)
            ],
            0,
        )
        rows.append([name, duration(a), duration(b), f"{a / b:.2f}×", *map(duration, first)])
    return table(
        ["Field", "Searched", "Hidden", "Cost", "First call, searched", "First call, hidden"], rows
    )
