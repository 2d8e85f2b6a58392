"""A system together with a run of it."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

import hybrax as hx
from hybrax._jax.arrays import is_traced
from hybrax._model.layout import Layout, is_vector
from hybrax._simulate.arguments import System

# The parameters of a built-in model, as its callbacks get them.
Params = Mapping[str, Array]


def overridden(
    defaults: Mapping[str, PyTree], overrides: Mapping[str, PyTree]
) -> dict[str, PyTree]:
    """`defaults` with `overrides` in place, none of which may be new."""
    params = dict(defaults)
    for name, value in overrides.items():
        if name not in defaults:
            known = f"The parameters are {', '.join(defaults)}" if defaults else "There are none"
            raise TypeError(f"Unknown parameter {name!r}. {known}.")
        # An integer is static, so it would compile the run again. Sizes stay integers.
        real = isinstance(value, numbers.Real) and isinstance(defaults[name], float)
        params[name] = float(value) if real else value
    return params


@dataclasses.dataclass(frozen=True, eq=False)
class Example:
    """A system, its parameters and the arguments of a first run.

    `labels` names the states, and `period` is a guess at the period of an orbit near `x0`.
    `system`, `x0`, `t1`, `h`, `params`, `mode` and `control` go to `simulate`, and `draw` is for
    `plot.animate`.
    """

    system: System
    _: dataclasses.KW_ONLY
    x0: PyTree
    t1: float
    h: float | None = None
    params: PyTree = None
    mode: str | ArrayLike | None = None
    control: Callable[..., ArrayLike] | None = None
    labels: tuple[str, ...] | None = None
    period: float | None = None
    draw: Callable[..., None] | None = None

    def __post_init__(self) -> None:
        if is_vector(self.x0) and not hasattr(self.x0, "_fields"):
            object.__setattr__(self, "x0", (jnp if is_traced(self.x0) else np).asarray(self.x0))
        count = len(Layout.of(self.x0).labels)
        if self.labels is not None and len(self.labels) != count:
            raise ValueError(f"Got {len(self.labels)} labels for {count} states.")

    def simulate(self, **overrides: Any) -> hx.Solution:
        """Runs the example. Any argument of `hybrax.simulate` replaces the example's own.

        `params` may be a dict of only the parameters to change. `steps` alone replaces `h`.
        With a tolerance, `h` only spaces the rows.
        """
        names = ("system", "x0", "t1", "params", "mode", "control")
        run = {name: getattr(self, name) for name in names}
        if isinstance(overrides.get("x0"), hx.StepperState):
            del run["mode"]  # It has its own.
        if "steps" not in overrides:
            run["h"] = self.h
        if isinstance(self.params, Mapping) and isinstance(overrides.get("params"), Mapping):
            overrides["params"] = overridden(self.params, overrides["params"])
        return hx.simulate(**(run | overrides))
