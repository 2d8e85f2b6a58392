"""Which contacts push, and which of those stick: Signorini's and Coulomb's laws, for all at once.

    0 ≤ N  ⊥  wₙ ≥ 0        |T| ≤ μ N,  and  T = −μ N wₜ / |wₜ|  unless wₜ = 0

The search is a semismooth Newton method (Alart and Curnier, 1991). It solves for the forces of a
basis, and reads the next basis off z = λ − w: a contact pushes if zₙ > 0, and sticks if zₜ lies in
its cone. From a good guess that takes one or two steps.

With much friction it can cycle. Then the contacts are made to give, as springs whose forces grow
from zero at the rate −w, and that is followed by implicit steps of growing length until it settles
(pseudo-transient continuation). A short step is an easy problem, and the path leads to a solution
that real contacts could reach.

Every row also yields by a negligible amount, in proportion to its force. So redundant ones share
their load as equal springs do. Only the basis is kept, and nothing here is differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._jax.arrays import at, epsilon, first, only, select
from ..._model.linalg import divide, matvec
from ..._model.mechanics import Mechanics, PerBlock, PerRow
from ..._model.model import Index, Scalar
from ..._model.tolerances import loose, rounding
from ..audit import gross
from .rows import (
    Blocks,
    Change,
    Rows,
    Square,
    across,
    diagonals,
    directions,
    inverse,
    joined,
    lengths,
    outer,
)
from .state import Basis

# Newton's method is taken to cycle after this many steps, and one more for each contact.
PATIENCE = 8
# A step of the continuation is this many times longer than the last, or shorter if that failed.
GROWTH = 6
MOST_STEPS = 3000


class Problem(NamedTuple):
    """Forces on the `used` blocks of `rows`, with the term `b` of w, in the rows' scaled units.

    `scale` is the largest magnitude that meets in b, apart from a slip that is far from stopping.
    A block that is `bilateral` may pull, and does not slip if it has any friction.
    """

    rows: Rows
    b: PerRow
    scale: Scalar
    used: Blocks
    bilateral: Blocks
    rough: Blocks

    @staticmethod
    def of(mechanics: Mechanics, rows: Rows, b: PerRow, scale: Scalar, used: Blocks) -> "Problem":
        """That of a mechanism."""
        kinds = jnp.asarray(mechanics.bilateral), jnp.asarray(mechanics.rough)
        return Problem(rows, b, scale, used, *kinds)


class Outcome(NamedTuple):
    """A `basis` with its forces in the user's units, their `change` a, and the `speeds` w.

    It is `ambiguous` if the problem is known to have another solution.
    """

    basis: Basis
    change: Change
    speeds: PerRow
    solved: Bool[Array, ""]
    ambiguous: Bool[Array, ""]


class _Iterate(NamedTuple):
    """A `basis` with scaled forces. A slipping contact has the `share` μ N / |zₜ| of zₜ."""

    basis: Basis
    share: PerBlock


class _Search(NamedTuple):
    now: _Iterate
    anchor: _Iterate  # Where the last step of the continuation ended.
    damping: Scalar  # The inverse length of the present one.
    tries: Index  # Newton's steps in it.
    steps: Index
    done: Bool[Array, ""]
    weights: Array  # Of the last of Newton's steps...
    mobility: Square  # ...and the inverse of its matrix.


@jax.jit
def search(problem: Problem, guess: Basis) -> Outcome:
    """A solution near the `guess`, which stands wherever the laws leave a tie."""
    rows, used = problem.rows, problem.used
    free, zeros = inverse(rows.mass), jnp.zeros_like(rows.friction)
    pushes = used & (guess.pushes | problem.bilateral)
    start = Basis(pushes, pushes & guess.sticks & problem.rough, guess.headings, 0 * guess.forces)
    unloaded = _Iterate(start._replace(pushes=used & problem.bilateral, sticks=zeros > 0), zeros)
    patience = PATIENCE + jnp.sum(used, dtype=jnp.int32)

    def step(state: _Search) -> _Search:
        now, anchor, damping = state.now, state.anchor, state.damping
        forces, speeds, weights, mobility = _newton(problem, free, now, anchor, damping)
        after, settled = _classified(problem, now.basis._replace(forces=forces), speeds, state)
        cycles = ~settled & (state.tries >= patience) | ~jnp.all(jnp.isfinite(forces))
        settled &= ~cycles
        # Once the damping is far below what the rows yield anyway, it is gone.
        less = jnp.where(damping < loose(zeros), 0, damping / GROWTH)
        more = jnp.where(damping > 0, damping * GROWTH**0.7, 1)
        at_rest = damping * jnp.max(jnp.abs(forces - anchor.basis.forces)) <= _blur(problem, state)
        return _Search(
            now=select(cycles, anchor, after),
            anchor=select(settled, after, anchor),
            damping=jnp.where(cycles, more, jnp.where(settled, less, damping)),
            tries=jnp.where(cycles | settled, 0, state.tries + 1),
            steps=state.steps + 1,
            done=settled & at_rest,
            weights=weights,
            mobility=mobility,
        )

    zero, blank = jnp.int32(0), diagonals(0 * guess.forces)
    end = lax.while_loop(
        lambda state: ~state.done & (state.steps < MOST_STEPS),
        step,
        _Search(
            _Iterate(start, zeros), unloaded, 0 * problem.scale, zero, zero, zero > 0, blank, free
        ),
    )
    basis = end.anchor.basis
    change = matvec(free, rows.generalised(basis.forces))
    speeds = rows.speeds(change) + problem.b
    could_push = _could_push(problem, end, speeds)
    return Outcome(
        basis._replace(forces=basis.forces / rows.units), change, speeds, end.done, could_push
    )


def search_widely(problem: Problem, guess: Basis, spared: Blocks, checked: Array) -> Outcome:
    """`search`, which gives the `spared` contacts no force if it can do without them.

    If it is `checked`, two more start from contacts that all push and slip on, and from none that
    push. They find most second solutions, which make the outcome `ambiguous`.
    """
    none, headings = jnp.zeros_like(problem.used), directions(problem.b[:, 1:], guess.headings)

    def attempt(number: Index, last: Outcome) -> Outcome:
        own = problem._replace(used=problem.used & ~(spared & (number == 0)))
        other = Basis(problem.used & (number == 2), none, headings, guess.forces)
        found = search(own, select(number >= 2, other, last.basis))
        apart, size = (jnp.max(jnp.abs(a)) for a in (found.change - last.change, last.change))
        allowed = gross(size) * jnp.maximum(size, problem.scale)
        rival = found.solved & (apart > allowed) & (overlap(problem, found) <= allowed)
        return select(number >= 2, last._replace(ambiguous=last.ambiguous | rival), found)

    no = jnp.array(False)
    start = Outcome(guess, jnp.zeros_like(problem.rows.per_dof), 0 * problem.b, no, no)
    begin, end = (~jnp.any(spared)).astype(jnp.int32), jnp.where(checked, jnp.int32(4), 2)
    return lax.fori_loop(begin, end, attempt, start)


def overlap(problem: Problem, outcome: Outcome) -> Scalar:
    """The most by which a row has had to yield, which is large if they cannot all be satisfied."""
    rising = outcome.speeds[:, 0]
    yielded = jnp.where(problem.bilateral, jnp.abs(rising), -rising)
    return jnp.max(jnp.where(problem.used, yielded, 0))


def _newton(
    problem: Problem, free: Square, now: _Iterate, anchor: _Iterate, damping: Scalar
) -> tuple[PerRow, PerRow, Array, Square]:
    """The forces of the basis `now`, the speeds that are left after the rows have yielded, the
    weights W in λ = −W w, and the inverse of M + Jᵀ W J. `free` is that of M.
    """
    rows, basis, zeros = problem.rows, now.basis, jnp.zeros_like(now.share)
    yielding = loose(zeros) / rows.stiffness
    compliance = yielding + damping
    stiffness = jnp.where(basis.held, 1 / compliance, 0)
    drag = joined(zeros, jnp.where(basis.slips, -rows.friction, 0)[:, None] * basis.headings)
    weights = diagonals(stiffness) + outer(drag, joined(stiffness[:, 0], 0 * basis.headings))
    # A sideways force β turns the heading. To first order, w across it is −β (1 − share) / share.
    sideways, share = across(basis.headings), jnp.where(basis.slips, now.share, 0)
    grip = share / (share * compliance[:, 1] + 1 - share)
    weights += grip[:, None, None] * outer(sideways, sideways)
    matrix = rows.mass + rows.summed(weights[None], basis.pushes)[0]
    mobility = inverse(matrix)

    def solved(rhs: Change) -> Change:
        # An inverse leaves a residual that the stiffness would magnify, so it is refined.
        def better(_: Index, change: Change) -> Change:
            return change + matvec(mobility, rhs - matvec(matrix, change))

        return lax.fori_loop(0, 3, better, jnp.zeros_like(rhs))

    def left(forces: PerRow) -> PerRow:
        speeds = rows.speeds(matvec(free, rows.generalised(forces))) + problem.b
        return speeds + yielding * forces + damping * (forces - anchor.basis.forces)

    def weighted(speeds: PerRow) -> PerRow:
        return jnp.sum(weights * speeds[:, None], 2)

    def refine(_: Index, forces: PerRow) -> PerRow:
        # What the sideways force adds to its row, after weighting.
        own = jnp.where(basis.slips, 1 - grip * compliance[:, 1], 0) * jnp.sum(sideways * forces, 1)
        excess = weighted(left(forces)) + own[:, None] * sideways
        change = -solved(rows.generalised(excess))
        return forces - excess - weighted(rows.speeds(change))

    # The first pass loses digits to the rows' stiffness, and the second wins them back.
    held = jnp.where(basis.held, basis.forces, 0)
    forces = lax.fori_loop(0, 2, refine, held + drag * held[:, :1])
    return forces, left(forces), weights, mobility


def _blur(problem: Problem, state: _Search) -> Scalar:
    """The speed or force under which a tie keeps the status that it has.

    The rows' yielding blurs a tie by `loose`, and the guess gets the benefit of that. Otherwise the
    sharing of a load must show, which is of the same size, so the blur starts from rounding. It
    grows in a search that goes on for long.
    """
    scale = jnp.maximum(problem.scale, jnp.max(jnp.abs(state.now.basis.forces)))
    grown = rounding(scale) * 4 * 2 ** (jnp.minimum(state.steps, 600).astype(scale.dtype) / 30)
    return scale * jnp.where(
        state.steps == 0, 16 * loose(scale), jnp.minimum(grown, 16 * loose(scale))
    )


def _classified(
    problem: Problem, old: Basis, speeds: PerRow, state: _Search
) -> tuple[_Iterate, Bool[Array, ""]]:
    """The next iterate after the forces of `old` leave these `speeds`, and if it is the same."""
    friction, z = problem.rows.friction, old.forces - speeds
    scale = jnp.maximum(problem.scale, jnp.max(jnp.abs(old.forces)))
    in_speed = _blur(problem, state)
    # The shares of redundant contacts are their speeds over what they yield, so they are noisier.
    in_force = jnp.clip(in_speed * 1e4, loose(scale) * scale, epsilon(scale) ** 0.35 * scale)
    in_force = jnp.where(state.steps == 0, loose(scale) * scale, in_force)
    pushes = jnp.where(old.pushes, old.forces[:, 0] >= -in_force, z[:, 0] > in_speed)
    pushes = problem.used & (pushes | problem.bilateral)

    bound = friction * jnp.maximum(jnp.where(old.pushes, old.forces[:, 0], z[:, 0]), 0)
    pull = jnp.where(old.sticks[:, None], old.forces[:, 1:], z[:, 1:])
    size, against = lengths(pull), jnp.sum(pull * old.headings, 1)
    slack = in_force * (1 + friction)
    # A slip that would reverse sticks first, or else it could swing to and fro.
    stops = (size < bound - in_speed) | (against > slack)
    sticks = jnp.where(
        old.sticks, size <= bound + slack, jnp.where(old.pushes, stops, size <= bound)
    )
    sticks = (sticks | (problem.bilateral & (friction > 0))) & pushes & problem.rough

    turns = pushes & ~sticks & (size > jnp.where(old.slips, slack, 0))
    headings = jnp.where(turns[:, None], -divide(pull, size[:, None]), old.headings)
    turned = jnp.where(old.slips, bound * lengths(headings - old.headings), 0)
    # The force across an old heading is the next one's share of the turn, unless N has collapsed.
    astray = jnp.abs(jnp.sum(across(old.headings) * old.forces, 1))
    turned = jnp.maximum(turned, jnp.where(old.slips & turns, astray, 0))
    same = (pushes == old.pushes) & (sticks == old.sticks) & (turned <= epsilon(z) ** 0.35 * scale)
    share = jnp.minimum(divide(bound, size), 1)
    return _Iterate(Basis(pushes, sticks, headings, old.forces), share), jnp.all(same)


def _could_push(problem: Problem, end: _Search, speeds: PerRow) -> Bool[Array, ""]:
    """Whether a slipping contact that lifts off could as well push, as Painlevé found.

    Its friction then turns the body so that pushing *closes* the gap. Some force or impulse
    therefore holds the gap closed. It counts if the slip goes on, and the others still push.
    """
    rows, basis, slips = problem.rows, end.anchor.basis, speeds[:, 1:]
    least = epsilon(speeds) ** 0.35
    lifts = problem.used & problem.rough & ~basis.pushes & (speeds[:, 0] > least * problem.scale)
    unit = joined(jnp.ones_like(rows.friction), -rows.friction[:, None] * directions(slips, slips))

    def test(state: tuple[Blocks, Array]) -> tuple[Blocks, Array]:
        block = first(state[0])
        own = only(block, len(slips))
        push = rows.generalised(jnp.where(own[:, None], unit, 0))
        response = rows.speeds(matvec(end.mobility, push))
        closing = -at(response[:, 0], block)
        response *= divide(at(speeds[:, 0], block), closing)
        normal = basis.forces[:, 0] - jnp.sum(end.weights[:, 0] * response, 1)
        hold = (normal >= 0) | ~basis.pushes | problem.bilateral
        slipping = at(jnp.sum((slips + response[:, 1:]) * slips, 1), block) > 0
        return state[0] & ~own, state[1] | ((closing > least) & slipping & jnp.all(hold))

    return lax.while_loop(lambda state: jnp.any(state[0]), test, (lifts, jnp.array(False)))[1]
