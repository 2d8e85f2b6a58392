"""Open-loop controls with breakpoints, on which the integrator lands."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._jax.arrays import is_traced
from .shapes import real_array


class Piecewise(eqx.Module):
    """A control that is smooth on each piece. Piece i ends at `breakpoints[i]`."""

    ts: Float[Array, " times"]
    values: Float[Array, "rows ..."]

    @property
    @abc.abstractmethod
    def breakpoints(self) -> Float[Array, " pieces-1"]:
        """The times at which one piece gives way to the next."""

    @abc.abstractmethod
    def on_piece(self, piece: Int[Array, ""], t: Float[Array, ""]) -> Array:
        """The formula of one piece, which holds on both its ends."""

    def __call__(self, t: ArrayLike, x: Any = None) -> Array:
        """The control at a time, or at each of an array of times."""
        t = jnp.asarray(t, self.ts.dtype)
        if t.ndim > 0:
            return jax.vmap(self.__call__)(t)
        return self.on_piece(jnp.sum(self.breakpoints <= t), t)

    def _check(self, extra_times: tuple[int, ...], rule: str) -> None:
        name, ts, values = type(self).__name__, self.ts, self.values
        if ts.ndim != 1 or values.ndim == 0 or len(values) == 0:
            raise ValueError(
                f"{name}: ts must be a vector and values must have rows, but their shapes are "
                f"{ts.shape} and {values.shape}."
            )
        if len(ts) - len(values) not in extra_times:
            raise ValueError(f"{name}: got {len(ts)} times for {len(values)} values. {rule}")
        if not is_traced(ts) and not np.all(np.diff(ts) >= 0):
            raise ValueError(f"{name}: ts must be in increasing order.")


class PiecewiseConstant(Piecewise):
    """The control that holds `values[i]` from `ts[i]` until `ts[i + 1]`.

    `ts` has the start of each interval, and may also have the end of the last. The first and last
    values hold beyond the ends. Call it with a time, or an array of times, to read it.
    """

    def __init__(self, ts: Any, values: Any) -> None:
        self.ts, self.values = real_array(ts), real_array(values)
        self._check((0, 1), "Give the start of each interval, with or without the last one's end.")

    @property
    def breakpoints(self) -> Float[Array, " pieces-1"]:
        return self.ts[1 : len(self.values)]

    def on_piece(self, piece: Int[Array, ""], t: Float[Array, ""]) -> Array:
        return jax.lax.dynamic_index_in_dim(self.values, piece, keepdims=False)


class PiecewiseLinear(Piecewise):
    """The control that joins `values[i]` at `ts[i]` by straight lines.

    The end values hold beyond the ends. Call it with a time, or an array of times, to read it.
    """

    def __init__(self, ts: Any, values: Any) -> None:
        self.ts, self.values = real_array(ts), real_array(values)
        self._check((0,), "Give one time for each value.")

    @property
    def breakpoints(self) -> Float[Array, " pieces-1"]:
        return self.ts

    def on_piece(self, piece: Int[Array, ""], t: Float[Array, ""]) -> Array:
        def knot(index: Array) -> tuple[Array, Array]:
            index = jnp.clip(index, 0, len(self.ts) - 1)
            time, value = (
                jax.lax.dynamic_index_in_dim(rows, index, keepdims=False)
                for rows in (self.ts, self.values)
            )
            return time.astype(t.dtype), value.astype(t.dtype)

        (start, first), (end, last) = knot(piece - 1), knot(piece)
        return first + (last - first) * ((t - start) / jnp.where(end > start, end - start, 1))
