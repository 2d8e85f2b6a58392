"""A diagonally implicit Runge–Kutta method, for stiff fields.

Newton's method is written out, because the solvers of Optimistix and Lineax hold checks that call
the host, and so cannot be part of a kernel.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from .._jax.arrays import at, put
from .._model.linalg import divide, matvec
from .._model.model import Index, Time, Vector
from .._model.tolerances import loose, negligible, or_zero
from .integrator import Estimate, Field, Integrator, Step, recomputed

Matrix = Float[Array, "n n"]

MOST_ITERATIONS = 30
# The Jacobian is computed again when a correction is more than this share of the one before.
SLOW = 0.05


class Kvaerno5(Integrator):
    """The ESDIRK method of Kværnø (2004): order 5, L-stable. Coefficients as Diffrax lists them.

    It is implicit, and is the one to use for a stiff field.
    """

    order, error_order, stability = 5, 5, math.inf
    gamma: ClassVar[float] = 0.26
    # fmt: off
    a: ClassVar[tuple[tuple[float, ...], ...]] = (
        (0.26,),
        (0.13, 0.84033320996790809),
        (0.22371961478320505, 0.47675532319799699, -0.06470895363112615),
        (0.16648564323248321, 0.10450018841591720, 0.03631482272098715, -0.13090704451073998),
        (0.13855640231268224, 0, -0.04245337201752043, 0.02446657898003141, 0.61943039072480676),
        (0.13659751177640291, 0, -0.05496908796538376, -0.04118626728321046, 0.62993304899016403,
         0.06962479448202728),
    )
    # fmt: on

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
        """Stage i solves kᵢ = f(t + cᵢ h, x + h Σⱼ aᵢⱼ kⱼ + h γ kᵢ). The last two end the step,
        with orders four and five.
        """
        count, weight = len(self.a), self.gamma * dt
        rows = jnp.asarray([np.pad(row, (0, count + 1 - len(row))) for row in self.a], x.dtype)

        @recomputed
        def stage(carry: tuple[Array, Vector, Matrix], i: Index) -> tuple[Any, Vector]:
            slopes, previous, inverse = carry
            row = at(rows, i)
            time, base = (
                t + (jnp.sum(row) + self.gamma) * dt,
                x + dt * jnp.sum(row[:, None] * slopes, 0),
            )

            def residual(k: Vector) -> Vector:
                return k - field(time, base + weight * k)

            def solve(residual: Callable[[Vector], Vector], k: Vector) -> tuple[Vector, Matrix]:
                return _newton(residual, k, *lax.stop_gradient((inverse, base, weight)), i == 0)

            # A stiff slope is a poor guide, so the guess is the state of the stage before.
            guess = lax.stop_gradient(divide(previous - base, weight))
            k, inverse = lax.custom_root(residual, guess, solve, _linear_solve, has_aux=True)
            y = base + weight * k
            return (put(slopes, i + 1, k), y, lax.stop_gradient(inverse)), y

        slopes = (
            jnp.zeros((count + 1, len(x)), x.dtype)
            .at[0]
            .set(field(t, x) if first is None else first)
        )
        start = slopes, x, jnp.zeros((len(x), len(x)), x.dtype)
        _, ys = lax.scan(stage, start, jnp.arange(count, dtype=jnp.int32))
        return Step(ys[-1], ys[-1] - ys[-2], slopes[0]) if estimated else Step(ys[-1])

    def estimate(self, step: Step, x: Vector, dt: Array, last: Vector) -> Estimate:
        return Estimate(jnp.abs(step.stages), jnp.zeros_like(x), jnp.zeros_like(x))


class _Iterate(NamedTuple):
    number: Index
    k: Vector
    inverse: Matrix
    change: Array  # Of the stage's state in the last iteration, relative to its size.
    stale: Array
    done: Array


def _newton(
    residual: Callable[[Vector], Vector],
    k: Vector,
    inverse: Matrix,
    base: Vector,
    weight: Array,
    stale: Array,
) -> tuple[Vector, Matrix]:
    """The root of `residual`, or NaN, and the inverse Jacobian that found it.

    It goes on nearly to rounding, so that the step is a smooth function of its length, on which
    events can be located.
    """

    def iterate(now: _Iterate) -> _Iterate:
        inverse = lax.cond(
            now.stale, lambda: _inverse(jax.jacfwd(residual)(now.k)), lambda: now.inverse
        )
        correction = matvec(inverse, residual(now.k))
        k = now.k - correction
        size = jnp.abs(base) + jnp.abs(weight * k)
        change = jnp.max(divide(jnp.abs(weight * correction), size + loose(k) * jnp.max(size)))
        rate = jnp.where(now.number > 0, change / now.change, 1)
        converged = change * jnp.minimum(rate, 1) <= negligible(k)
        # Rounding in the field stops the corrections from shrinking.
        stalled = now.stale & (now.number > 0) & (rate > 0.5)
        converged |= stalled & (jnp.max(jnp.abs(weight * correction)) <= loose(k) * jnp.max(size))
        # A correction that an old Jacobian made worse is taken back.
        k = jnp.where(~now.stale & ~converged & ~(rate <= 1), now.k, k)
        slow = (now.number > 0) & ~(rate <= SLOW)
        return _Iterate(now.number + 1, k, inverse, change, slow, converged)

    def unfinished(now: _Iterate) -> Array:
        return ~now.done & (now.number < MOST_ITERATIONS) & jnp.all(jnp.isfinite(now.k))

    start = _Iterate(jnp.int32(0), k, inverse, jnp.ones_like(weight), stale, jnp.array(False))
    end = lax.while_loop(unfinished, iterate, start)
    return jnp.where(end.done, end.k, jnp.nan), end.inverse


def _inverse(matrix: Matrix) -> Matrix:
    # The slope of a root at zero is left out. Newton's method only needs a rough Jacobian.
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lu_solve(lu_factor(jnp.where(or_zero(matrix) == matrix, matrix, identity)), identity)


def _linear_solve(linear: Callable[[Vector], Vector], b: Vector) -> Vector:
    return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros(b.shape, b.dtype)), b)
