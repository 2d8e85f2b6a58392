"""The forces of a known basis, exactly and with their derivatives.

The held rows G keep their speeds at zero, and a contact that slips along s has T = −μ N s. Where G
is redundant, many forces do that. Equal springs would be stretched by one displacement y of the
mechanism, so theirs are λ = G y. Those are also the least in norm that have the same resultant.

If every heading s is given, the equations are linear in y. A heading that `turns` is unknown
instead, and must point along its own w. In an impact that is Coulomb's law.

Newton's method solves all of it without being differentiated. Chord steps with its last matrices
then give the derivatives, one order for each step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._jax.arrays import epsilon
from ..._model.linalg import matmul, matvec
from ..._model.mechanics import PerBlock, PerRow
from ..._model.model import Index
from .rows import (
    Blocks,
    Change,
    Rows,
    Span,
    Square,
    Tangential,
    across,
    diagonals,
    directions,
    inverse,
    joined,
    outer,
)
from .state import Basis

# Where a contact is about to slip past one that holds it, each step only halves the error.
MOST_NEWTON_STEPS = 32


class Equations(NamedTuple):
    """Those of `rows` under `basis`, with the term `b` of w. All are in the rows' scaled units.

    The headings that `turn` point along w + `lead`. It is None if none can.
    """

    rows: Rows
    basis: Basis
    b: PerRow
    turn: Blocks | None = None
    lead: Tangential | None = None


class Solution(NamedTuple):
    """The `change` a, the displacement y that is the springs' `stretch`, and the `headings`."""

    change: Change
    stretch: Change
    headings: Tangential


class Linearised(NamedTuple):
    """Newton's matrices, with the headings that turn eliminated.

    A heading turns by `turning` times the speed across it. That gives a force of `grip` times the
    speed, which acts as more mass. `mobility` is the inverse of the whole mass. `pushing` takes the
    held forces' resultant on the pivots to a change a, and `holding` is the inverse of the held
    speeds' response to it.
    """

    span: Span
    turning: PerBlock
    grip: PerBlock
    mobility: Square
    pushing: Square
    holding: Square


def springs(equations: Equations, stretch: Change) -> PerRow:
    """The force that each row would have at this `stretch`, if it were held."""
    return equations.rows.stiffness * equations.rows.speeds(stretch)


def forces_of(equations: Equations, solution: Solution) -> PerRow:
    """λ."""
    basis = equations.basis
    held = jnp.where(basis.held, springs(equations, solution.stretch), 0)
    drag = jnp.where(basis.slips, equations.rows.friction * held[:, 0], 0)
    return joined(held[:, 0], held[:, 1:] - drag[:, None] * solution.headings)


def solve(
    equations: Equations, rank: Index | int, orders: int, guess: Change | None = None
) -> tuple[Solution, Linearised, Bool[Array, ""]]:
    """The solution with so many `orders` of derivative, where the held rows have at most `rank`.

    Newton's method starts from a `guess` of the change, and the last result says if it converged.
    With much friction a branch of solutions can end in a fold, and past that it does not.
    """
    fixed = lax.stop_gradient(equations)
    rows, basis = fixed.rows, fixed.basis
    span, zeros = Span.of(rows, basis.held, rank), jnp.zeros_like(rows.per_dof)
    start = Solution(zeros if guess is None else lax.stop_gradient(guess), zeros, basis.headings)
    normal = basis.forces[:, 0] * rows.units[:, 0]

    def newton(now: Solution, normal: PerBlock) -> tuple[Solution, Linearised]:
        linear = _linearised(fixed, span, now, normal)
        return _corrected(fixed, linear, now), linear

    if fixed.turn is None:
        (solution, linear), converged = newton(start, normal), jnp.array(True)
        headings = equations.basis.headings
    else:
        turn = fixed.turn

        def step(state: _Search) -> _Search:
            solution, linear = newton(state.solution, state.normal)
            normal = forces_of(fixed, solution)[:, 0]
            # The matrices must be right too, since the derivatives come from them.
            moved = jnp.sum(jnp.abs(solution.headings - state.solution.headings), 1)
            moved = moved * jnp.abs(normal) + jnp.abs(normal - state.normal)
            scale = jnp.max(jnp.abs(normal) + jnp.where(basis.pushes, jnp.abs(fixed.b[:, 0]), 0))
            settled = moved <= epsilon(normal) ** 0.4 * scale
            done = ~jnp.any(turn) | (jnp.all(settled | ~turn) & (state.steps > 0))
            return _Search(solution, linear, normal, state.steps + 1, done)

        square = jnp.zeros_like(rows.mass)
        blank = Linearised(span, 0 * normal, 0 * normal, square, square, square)
        end = lax.while_loop(
            lambda state: ~state.done & (state.steps < MOST_NEWTON_STEPS),
            step,
            _Search(start, blank, normal, jnp.int32(0), jnp.array(False)),
        )
        solution, linear, converged = end.solution, end.linear, end.done
        headings = jnp.where(turn[:, None], solution.headings, equations.basis.headings)

    def chord(now: Solution, _: None) -> tuple[Solution, None]:
        return _corrected(equations, linear, now), None

    solution = lax.scan(chord, solution._replace(headings=headings), length=orders)[0]
    return solution, linear, converged


def removal(equations: Equations, linear: Linearised, excess: PerRow, steps: int) -> Change:
    """The change by which the held forces remove an `excess` from the held rows.

    The first of its `steps` gives the value. The second adds how the forces' directions vary, which
    matters to a derivative if the excess is not zero.
    """
    own = equations._replace(b=excess, lead=None if equations.lead is None else -excess[:, 1:])
    zeros, headings = jnp.zeros_like(own.rows.per_dof), own.basis.headings

    def chord(now: Solution, _: None) -> tuple[Solution, None]:
        return _corrected(own, linear, now)._replace(headings=headings), None

    return lax.scan(chord, Solution(zeros, zeros, headings), length=steps)[0].change


class _Search(NamedTuple):
    solution: Solution
    linear: Linearised
    normal: PerBlock
    steps: Index
    done: Array


def on_pivots(span: Span, rows: Rows, held: Array, speeds: PerRow) -> Change:
    """The change of the pivots that comes nearest to giving the `held` rows these `speeds`."""
    return matvec(span.inverse, rows.generalised(jnp.where(held, rows.stiffness * speeds, 0)))


def _linearised(equations: Equations, span: Span, now: Solution, normal: PerBlock) -> Linearised:
    rows, basis, zeros = equations.rows, equations.basis, jnp.zeros_like(normal)
    stiffness = jnp.where(basis.held, rows.stiffness, 0)
    drag = jnp.where(basis.slips, -rows.friction, 0)[:, None] * now.headings
    weights = [diagonals(stiffness) + outer(joined(zeros, drag), joined(stiffness[:, 0], 0 * drag))]
    turning = grip = zeros
    if equations.turn is not None and equations.lead is not None:
        speeds = (rows.speeds(now.change) + equations.b)[:, 1:] + equations.lead
        bound, sideways = jnp.maximum(rows.friction * normal, 0), across(now.headings)
        # With no speed along its heading, a contact is held sideways. That would make the mass
        # infinite, so it yields a little, which the next step corrects.
        along = jnp.maximum(jnp.sum(speeds * now.headings, 1), 0)
        along += epsilon(normal) ** 0.4 * (
            bound + jnp.max(jnp.abs(normal)) * epsilon(normal) ** 0.4
        )
        turning = jnp.where(equations.turn & (along > 0), 1 / jnp.where(along > 0, along, 1), 0)
        grip = bound * turning
        weights.append(grip[:, None, None] * outer(sideways, sideways))
    coupling, *added = rows.summed(jnp.stack(weights), basis.pushes)
    mobility = inverse(sum(added, rows.mass))
    pushing = matmul(mobility, matmul(coupling, span.inverse))
    holding = inverse(matmul(span.reduced, pushing), span.pivots)
    return Linearised(span, turning, grip, mobility, pushing, holding)


def _corrected(equations: Equations, linear: Linearised, now: Solution) -> Solution:
    """One step of Newton's method from `now`, with the matrices `linear`."""
    rows, span, sideways = equations.rows, linear.span, across(now.headings)
    speeds, forces = rows.speeds(now.change) + equations.b, forces_of(equations, now)
    if equations.lead is not None:
        astray = jnp.sum(sideways[:, 1:] * (speeds[:, 1:] + equations.lead), 1)
        forces -= (linear.grip * astray)[:, None] * sideways
    free = matvec(linear.mobility, rows.generalised(forces) - matvec(rows.mass, now.change))
    excess = on_pivots(span, rows, equations.basis.held, speeds) + matvec(span.reduced, free)
    resultant = -matvec(linear.holding, excess)
    change, headings = free + matvec(linear.pushing, resultant), now.headings
    if equations.lead is not None:
        angles = linear.turning * (astray + jnp.sum(sideways * rows.speeds(change), 1))
        headings = directions(headings + angles[:, None] * sideways[:, 1:], headings)
    return Solution(now.change + change, now.stretch + matvec(span.inverse, resultant), headings)
