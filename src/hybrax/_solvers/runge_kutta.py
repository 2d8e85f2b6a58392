"""The one routine that drives every tableau."""

from collections.abc import Callable, Sequence
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

T = TypeVar("T")
Field = Callable[[Float[Array, ""], Float[Array, " n"]], Float[Array, " n"]]

# Row i gathers Σⱼ aᵢⱼ kⱼ over the stages kⱼ so far, and the last row Σⱼ bⱼ kⱼ.
Sums = Float[Array, "stages+1 n"]


def recomputed(body: Callable[..., T]) -> Callable[..., T]:
    """Makes reverse mode run a loop's body again, and not store what it computes.

    The code that stores hundreds of small values takes far longer to compile than the body.
    """
    return jax.checkpoint(body, prevent_cse=False)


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
        unrolled: bool = False,
    ) -> Float[Array, " n"]:
        """The state at `t + dt`. `first` is `field(t, x)`, if the caller has it.

        `unrolled` stages run faster than a loop, but the field is compiled once for each.
        """
        if unrolled or len(self.b) == 1:
            slopes = [field(t, x) if first is None else first]
            for row in self.a:
                slopes.append(field(t + sum(row) * dt, x + dt * _weighted(row, slopes)))
            return x + dt * _weighted(self.b, slopes)

        @recomputed
        def stage(i: Array, sums: Sums) -> Sums:
            return self.absorb(sums, i, field(*self.stage_point(sums, i, t, x, dt)))

        sums = lax.fori_loop(int(first is not None), len(self.b), stage, self.begin(x, first))
        return x + dt * sums[-1]

    def begin(self, x: Float[Array, " n"], first: Float[Array, " n"] | None) -> Sums:
        """The sums before any stage, or after the `first`."""
        if first is None:
            return jnp.zeros((len(self.b) + 1, len(x)), x.dtype)
        return jnp.asarray(self._table()[:, :1], x.dtype) * first[None]

    def stage_point(
        self, sums: Sums, i: Array, t: Float[Array, ""], x: Float[Array, " n"], dt: Float[Array, ""]
    ) -> tuple[Float[Array, ""], Float[Array, " n"]]:
        """Where stage `i` is evaluated. Past the last stage, it is the end of the step."""
        nodes = jnp.asarray(self._table().sum(1), x.dtype)
        return t + _row(nodes, i) * dt, x + dt * _row(sums, i)

    def absorb(self, sums: Sums, i: Array, slope: Float[Array, " n"]) -> Sums:
        """The sums with stage `i` added. Past the last stage, nothing is."""
        return sums + _row(jnp.asarray(self._table().T[:, :, None], sums.dtype), i) * slope[None]

    def _table(self) -> np.ndarray:
        """The rows of `a`, then `b`, as a square lower-triangular matrix."""
        table = np.zeros((len(self.b) + 1,) * 2)
        for i, row in enumerate((*self.a, self.b), 1):
            table[i, : len(row)] = row
        return table


def _weighted(weights: Sequence[float], slopes: Sequence[Array]) -> Array:
    terms = [k if w == 1 else w * k for w, k in zip(weights, slopes, strict=True) if w != 0]
    return sum(terms[1:], terms[0])


def _row(rows: Array, i: Array) -> Array:
    """Row `i`, or the last one: a dynamic slice clamps its index."""
    return lax.dynamic_index_in_dim(rows, i, 0, False, allow_negative_indices=False)
