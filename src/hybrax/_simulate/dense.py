"""Dense output: the state at any time, after the run.

The interpolant of every integrator is a shorter step, which has the method's full order. That needs
the model, so each step is *tabulated*: its interpolant is read at the Chebyshev points, one more
than the order, and the polynomial through those stands for it. Its error is far below the step's
own, and it is only arrays, which any transformation can take.

The times of a table have no derivatives, and its states are those at these fixed times. So the
polynomial also has the derivative of the state at a fixed time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial.chebyshev import chebvander

from .._jax.arrays import epsilon, is_traced
from .._jax.tree import Tree
from .._model.model import Time, Vector
from .grid import SLIVER


class Table(Tree):
    """A step from `start` to `end`, and the states at its `nodes`. One not used never ends."""

    start: Time
    end: Time
    xs: Float[Array, "nodes n"]

    @staticmethod
    def of(state_at: Callable[[Time], Vector], start: Time, end: Time, degree: int) -> "Table":
        """That of a step whose interpolant is `state_at`."""
        start, end = lax.stop_gradient((start, end))
        shares = jnp.asarray(nodes(degree), start.dtype)
        return Table(start, end, lax.map(state_at, (1 - shares) * start + shares * end))

    @staticmethod
    def unused(x: Vector, degree: int) -> "Table":
        """One for states like `x`."""
        never = jnp.full((), jnp.inf, x.dtype)
        return Table(never, never, jnp.zeros((degree + 1, *x.shape), x.dtype))


class Dense(Tree):
    """The `tables` of the first steps of a run from `t0` to `t1`, out of the `count` that it took.

    It ended at the time `end` in the state `last`, which is that of no table if it `ends_by_event`.
    """

    tables: Table
    count: Int[Array, ""]
    t0: Time
    t1: Time
    end: Time
    last: Vector
    ends_by_event: Bool[Array, ""]

    @property
    def overflow(self) -> Time:
        """The time at which the room ran out, or infinity."""
        return jnp.where(self.count > len(self.tables.end), self.tables.end[-1], jnp.inf)

    def in_run(self, ts: Float[Array, " times"]) -> Bool[Array, " times"]:
        """Whether each time lies between `t0` and `t1`, but for rounding."""
        return (ts >= self.t0 - _rounding(self.t0)) & (ts <= self.t1 + _rounding(self.t1))

    def is_kept(self, ts: Float[Array, " times"]) -> Bool[Array, " times"]:
        """Whether the state at each time is known, although the room may have run out."""
        return (ts + _rounding(ts) < self.overflow) | (ts >= self.end)

    def at(self, ts: Float[Array, " times"]) -> Float[Array, "times n"]:
        """The states at `ts`. Where one is not known it is NaN, and so is its derivative."""
        tables, later = self.tables, ts + _rounding(ts)  # The time of an event comes after it.
        last = jnp.clip(self.count, 1, len(tables.end)) - 1
        step = jnp.minimum(jnp.searchsorted(tables.end, later, side="right"), last)
        over = (ts > self.end + _rounding(ts)) | (self.count == 0)
        over |= (later >= self.end) & (self.ends_by_event | jnp.isfinite(self.overflow))
        start, end = jnp.where(over, 0, tables.start[step]), jnp.where(over, 1, tables.end[step])
        share = (jnp.where(over, 0, ts) - start) / (end - start)
        xs = jax.vmap(summed)(jax.vmap(series)(tables.xs[step]), share)
        xs = jnp.where(over[:, None], self.last[None], xs)
        known = self.in_run(ts) & self.is_kept(ts)
        return xs * jnp.where(known, 1, jnp.nan).astype(xs.dtype)[:, None]


def evaluated(dense: Dense, t: Array | np.ndarray) -> Float[Array, "... n"]:
    """The states at the times `t`, for one run or a batch. Times that are known are checked."""
    xs, in_run, kept = _evaluated(dense, t)
    t0, t1, ends = dense.t0, dense.t1, dense.tables.end
    if is_traced(t, in_run, kept, t0, t1, ends):
        return xs
    if not np.all(in_run):
        raise ValueError(
            f"evaluate takes times from t0 = {np.max(t0)} to t1 = {np.min(t1)}, but got some from "
            f"{np.min(t)} to {np.max(t)}."
        )
    if not np.all(kept):
        raise ValueError(
            f"The dense output has room for {ends.shape[-1]} steps, and ends at t = "
            f"{np.min(ends[..., -1])}. Pass dense={np.max(dense.count)} or more."
        )
    return xs


@jax.jit
def _evaluated(dense: Dense, t: Array) -> tuple[Array, Array, Array]:
    if dense.count.ndim:
        return jax.vmap(_evaluated, (0, None))(dense, t)
    ts = jnp.ravel(t).astype(dense.last.dtype)
    xs = dense.at(ts).reshape(*jnp.shape(t), len(dense.last))
    return xs, dense.in_run(ts), dense.is_kept(ts)


def nodes(degree: int) -> np.ndarray:
    """The Chebyshev points of the second kind, from 0 to 1."""
    return (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2


def has_length(start: Time, end: Time) -> Bool[Array, ""]:
    """Whether the times are more than one instant."""
    return end > start + _rounding(end)


def _rounding(t: Array) -> Array:
    return lax.stop_gradient(SLIVER * epsilon(t) * jnp.abs(t))


def series(xs: Float[Array, "nodes n"]) -> Float[Array, "nodes n"]:
    """The polynomial through `xs`, as x₀ + s Σ cₖ Tₖ(2s − 1) at the share s: x₀, and then the cₖ.

    In that form the start is exact, and so is a constant.
    """
    shares = nodes(len(xs) - 1)[1:]
    fit = np.linalg.inv(shares[:, None] * chebvander(2 * shares - 1, len(shares) - 1))
    terms = fit.astype(xs.dtype)[:, :, None] * (xs[1:] - xs[:1])[None]
    return jnp.concatenate([xs[:1], jnp.sum(terms, 1)])


def summed(terms: Float[Array, "nodes n"], share: Float[Array, ""]) -> Vector:
    """The value of a `series`, by Clenshaw's recurrence."""
    s, near, far = 2 * share - 1, 0 * terms[0], 0 * terms[0]
    for k in range(len(terms) - 1, 1, -1):
        near, far = terms[k] + 2 * s * near - far, near
    return terms[0] + share * (terms[1] + s * near - far)
