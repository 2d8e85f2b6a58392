"""The one routine that drives every tableau."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Field = Callable[[Float[Array, ""], Float[Array, " n"]], Float[Array, " n"]]


class Integrator(eqx.Module):
    """An explicit Runge–Kutta method, given by the rows `a` below the diagonal and weights `b`.

    Dense output is a shorter step from the same point, so it has the method's full order.
    """

    order: ClassVar[int]
    a: ClassVar[tuple[tuple[float, ...], ...]]
    b: ClassVar[tuple[float, ...]]

    def step(
        self,
        field: Field,
        t: Float[Array, ""],
        x: Float[Array, " n"],
        dt: Float[Array, ""],
        first: Float[Array, " n"] | None = None,
    ) -> Float[Array, " n"]:
        """The state at `t + dt`. `first` is `field(t, x)`, if the caller has it."""
        stages = len(self.b)
        if stages == 1:
            return x + dt * (field(t, x) if first is None else first)

        # Row i of `sums` gathers Σⱼ aᵢⱼ kⱼ, and its last row Σⱼ bⱼ kⱼ. The stages are a loop, so
        # the field is compiled once however many there are.
        table = np.zeros((stages + 1, stages))
        for i, row in enumerate((*self.a, self.b), 1):
            table[i, : len(row)] = row
        nodes = jnp.asarray(table[:-1].sum(1), x.dtype)
        columns = jnp.asarray(table.T[:, :, None], x.dtype)

        def stage(i: Array, sums: Array) -> Array:
            def at(rows: Array) -> Array:
                return lax.dynamic_index_in_dim(rows, i, 0, False, allow_negative_indices=False)

            return sums + at(columns) * field(t + at(nodes) * dt, x + dt * at(sums))[None]

        if first is None:
            sums = lax.fori_loop(0, stages, stage, jnp.zeros((stages + 1, len(x)), x.dtype))
        else:
            sums = lax.fori_loop(1, stages, stage, columns[0] * first[None])
        return x + dt * sums[-1]
