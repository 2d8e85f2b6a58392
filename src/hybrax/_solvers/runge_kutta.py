"""The one routine that drives every explicit tableau."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jax.arrays import at
from .._model.linalg import divide
from .._model.model import Index, Time, Vector
from .integrator import Estimate, Field, Integrator, Step, T, recomputed


class RungeKutta(Integrator):
    """An explicit method, given by the rows `a` below the diagonal and the weights `b`.

    `e` weighs the stages, and then the field at the end, to give the error. Where that is blind to
    a field of time alone, `coarse` weighs them for an estimate c of lower order, which adds
    c² / (|c| + |Δx|).
    """

    a: ClassVar[tuple[tuple[float, ...], ...]]
    b: ClassVar[tuple[float, ...]]
    e: ClassVar[tuple[float, ...]]
    coarse: ClassVar[tuple[float, ...] | None] = None

    @property
    def first_call(self) -> int:
        return -len(self.b)

    def attempt(
        self,
        field: Field,
        t: Time,
        x: Vector,
        dt: Array,
        first: Vector | None = None,
        unrolled: bool = False,
        estimated: bool = False,
    ) -> Step:
        if not unrolled and len(self.b) > 1:

            def evaluate(_: Index, t: Time, x: Vector, memo: None) -> tuple[Vector, None]:
                return field(t, x), memo

            return self.step_then(evaluate, t, x, dt, first, None, (-1, 0), estimated)[0]
        slopes = [field(t, x) if first is None else first]
        for row in self.a:
            slopes.append(field(t + sum(row) * dt, x + dt * _weighted(row, slopes)))
        rows = self._table(estimated)[len(self.b) - 1 :, :-1].tolist()
        return self._finished(x, dt, [_weighted(row, slopes) for row in rows], slopes[0])

    def step_then(
        self,
        evaluate: Callable[[Index, Time, Vector, T], tuple[Vector, T]],
        t: Time,
        x: Vector,
        dt: Array,
        first: Vector | None,
        memo: T,
        calls: tuple[Array | int, int],
        estimated: bool = False,
    ) -> tuple[Step, T]:
        stages, table = len(self.b), self._table(estimated)
        count = len(table)
        if estimated and first is None:  # One more row keeps the first stage.
            table = np.r_[table, np.eye(1, stages + 1)]
        nodes = jnp.asarray(table[: stages + 1].sum(1), x.dtype)
        columns = jnp.asarray(table.T[:, :, None], x.dtype)

        # Row i of `sums` gathers Σⱼ tableᵢⱼ kⱼ over the stages kⱼ so far.
        @recomputed
        def stage(i: Array, state: tuple[Array, T]) -> tuple[Array, T]:
            sums, memo = state
            y = x + dt * at(sums, jnp.minimum(i, stages) if calls[1] else i)
            slope, memo = evaluate(i - stages, t + at(nodes, i) * dt, y, memo)
            return sums + at(columns, i) * slope[None], memo

        known = int(first is not None)
        sums = columns[0] * (jnp.zeros_like(x) if first is None else first)[None]
        # A loop with static bounds is a scan, which reverse mode needs.
        fixed = isinstance(calls[0], int)
        start = known if fixed else jnp.where(calls[0] < 0, known, stages + calls[0])
        sums, memo = lax.fori_loop(start, stages + calls[1], stage, (sums, memo))
        rows = [sums[i] for i in range(stages - 1, count)]
        return self._finished(x, dt, rows, sums[-1] if first is None else first), memo

    def estimate(self, step: Step, x: Vector, dt: Array, last: Vector) -> Estimate:
        to_last_stage, last_stage, error, *coarse = step.stages
        error = jnp.abs(dt * (error + self.e[-1] * last))
        for low in (jnp.abs(dt * row) for row in coarse):
            error += low * divide(low, low + jnp.abs(step.x - x))
        return Estimate(error, step.x - (x + dt * to_last_stage), last - last_stage)

    def _finished(self, x: Vector, dt: Array, sums: Sequence[Array], first: Vector) -> Step:
        end = x + dt * sums[1]
        return Step(end, (sums[0], *sums[2:]), first) if len(sums) > 2 else Step(end)

    def _table(self, estimated: bool) -> np.ndarray:
        """The rows of `a`, then `b`, and those that `estimate` reads. The last column is zero."""
        stages = len(self.b)
        rows: list[Any] = [(), *self.a, self.b]
        if estimated:
            rows += [np.eye(stages)[-1], self.e[:-1], *([self.coarse] if self.coarse else [])]
        return np.array([np.pad(np.array(row, float), (0, stages + 1 - len(row))) for row in rows])


def _weighted(weights: Sequence[float], slopes: Sequence[Array]) -> Array:
    terms = [k if w == 1 else w * k for w, k in zip(weights, slopes, strict=True) if w != 0]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(slopes[0])
