"""Finds the places at which the motion is not unique, and a run has had to choose one.

A small change of the start can then give quite another motion. Nothing here is differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._jax.arrays import at, epsilon, first, only, select, where_flagged
from .._model.geometry import rate
from .._model.model import END, Index, Mode, Time, Vector
from .._model.switches.sites import TIE
from .._model.switches.table import table
from .._model.tolerances import loose, or_zero, rounding
from .guard_model import GuardModel
from .state import ABOVE, ACTIVE, ActiveSet, Flags, Values
from .working_set import magnitudes

Flag = Bool[Array, ""]


def _touching(
    model: GuardModel, mode: Mode, t: Time, x: Vector, size: Vector
) -> tuple[Values, Values]:
    """The guards, and how near to zero each must be to count as zero."""

    def guards(t: Time, x: Vector) -> Values:
        return model.guards(mode, t, x)

    return guards(t, x), loose(x) * magnitudes(model, guards, t, x)(jnp.abs(t) + model.h, size)


def _speeds(model: GuardModel, mode: Mode, t: Time, x: Vector, f: Vector) -> tuple[Values, Values]:
    """The guards, and their rates under the field `f`."""
    values, speeds = rate(lambda t, x: model.guards(mode, t, x), t, x, f)
    return values, or_zero(speeds)


def may_repel(model: GuardModel, switches: bool = True) -> bool:
    """Whether two fields meet with no reset between them, on a guard or one of the `switches`."""
    bound = model.bound
    plain = any(edge.reset is None and bound.returns(edge) for edge in bound.edges)
    return (
        (plain and not bound.has_contacts)
        or (model.capabilities.found and switches)
        or bound.signs > 0
    )


@jax.jit
def repelled(model: GuardModel, mode: Mode, t: Time, x: Vector, size: Vector) -> Flag:
    """Whether the state lies on a guard from which both fields lead away, as for ẋ = sign x at 0.

    It can then leave to either side, or stay.
    """
    bound = model.bound
    if bound.switches:  # At a tie the field is as written, which is neither of the two.
        tied = jnp.asarray(table(bound, "sign"))[mode.number] & (jnp.abs(mode.sides) == TIE)
        mode = mode._replace(sides=jnp.where(tied, jnp.sign(mode.sides), mode.sides))
    values, reach = _touching(model, mode, t, x, size)
    between = model.per_slot(
        mode, lambda e: e.reset is None and bool(bound.returns(e)), True, table(bound, "holds")
    )
    candidates = between & (jnp.abs(values) <= reach) & (model.enabled(mode, t, x) > 0)

    def repels(slot: Index) -> Flag:
        far = model.far_mode(mode, slot)
        both = jax.tree.map(lambda *sides: jnp.stack(sides), mode, far)
        fields = lax.map(lambda own: model.field(own, t, x), both)
        near, beyond = jax.vmap(lambda f: at(_speeds(model, mode, t, x, f)[1], slot))(fields)
        least = loose(x) * (beyond - near)
        # Between two modes there may be hysteresis instead, so that no edge leads back from here.
        back = at(model.is_surface(mode), slot)
        if model.capabilities.edge_pairs:
            returns = model.per_slot(far, lambda edge: edge.target, END) == mode.number
            back |= jnp.any(returns & (jnp.abs(model.guards(far, t, x)) <= jnp.max(reach)))
        return back & (near < -least) & (beyond > least) & (least > 0)

    return jnp.any(where_flagged(candidates, repels, jnp.array(False)))


def may_multiply(model: GuardModel) -> bool:
    """Whether some field has two jumps on which the state could slide."""
    entries = np.where(table(model.bound, "holds"), table(model.bound, "entry"), -1)
    return any(len(set(row) - {-1}) > 1 for row in entries.tolist())


@jax.jit
def slides_on_product(model: GuardModel, active_set: ActiveSet, t: Time, x: Vector) -> Flag:
    """Whether the state slides on several jumps whose effects do not add, as in sign a · sign b.

    Filippov's motion is then any of a range of mixtures of the fields round their intersection.
    """
    count, mode = model.bound.switches, active_set.mode
    held = (active_set.status == ACTIVE)[-count:]

    def test() -> Flag:
        def cross(sides: Array, switch: Index) -> tuple[Array, Array]:
            both = jax.vmap(
                lambda own: model.far_mode(
                    mode._replace(sides=own), model.capabilities.slots - count + switch
                )
            )(jnp.stack([sides, mode.sides])).sides
            return jnp.where(at(held, switch), both[0], sides), both[1]

        every, each = lax.scan(cross, mode.sides, jnp.arange(count, dtype=jnp.int32))
        corners = jnp.concatenate([mode.sides[None], every[None], each])

        def field(corner: Index) -> Vector:
            return model.field(mode._replace(sides=at(corners, corner)), t, x)

        wanted = jnp.append(jnp.ones(2, bool), held)
        fields = where_flagged(wanted, field, jnp.zeros_like(x))
        effects = jnp.where(wanted[:, None], fields - fields[:1], 0)
        mixed = effects[1] - jnp.sum(effects[2:], 0)
        return jnp.any(jnp.abs(mixed) > loose(x) * jnp.sum(jnp.abs(fields), 0))

    return lax.cond(jnp.sum(held) > 1, test, lambda: jnp.array(False))


class _Chain(NamedTuple):
    """The jumps of one instant so far. A `When` that has fired is `spent`."""

    mode: Mode
    x: Vector
    spent: Flags
    jumps: Index
    done: Flag
    ended: Flag


@jax.jit
def order_matters(
    model: GuardModel, active_set: ActiveSet, t: Time, x: Vector, size: Vector
) -> Flag:
    """Whether several edges are reached at once, and the outcome depends on which fires first.

    It works through the jumps of the instant twice, in the order of the list and in the opposite
    one. A chain that does not end is the start of a slide or of rest, and gives no verdict. Edges
    with one and the same guard are not in doubt: no change of the start would part them.
    """
    start = active_set.mode._replace(sides=jnp.zeros_like(active_set.mode.sides))
    slots, (values, reach) = model.capabilities.slots, _touching(model, start, t, x, size)
    above, edges = active_set.status == ABOVE, ~model.is_surface(start)
    touching = edges & (jnp.abs(values) <= reach) & ~active_set.active & ~above
    touching &= model.enabled(start, t, x) > 0

    def last(flags: Flags) -> Index:
        return slots - 1 - first(flags[::-1])

    def jumped(chain: _Chain, backwards: Flag) -> _Chain:
        mode, y = chain.mode, chain.x
        values, reach = _touching(model, mode, t, y, size)
        speeds, passes = _speeds(model, mode, t, y, model.field(mode, t, y))[1], model.passes(mode)
        rises = (values >= -reach) & (speeds * model.h > reach)
        spent = chain.spent & (values >= -reach) & (passes | (chain.jumps == 0))
        due = (rises | (values > reach)) & ~spent & edges & (model.enabled(mode, t, y) > 0)
        slot = jnp.where(backwards, last(due), first(due))
        far, z, ends = model.jump(mode, slot, t, y)
        spent = (spent | only(slot, slots)) & (far.number == mode.number)
        after = _Chain(far, z, spent, chain.jumps + 1, ends, ends)
        return select(jnp.any(due), after, chain._replace(done=jnp.array(True)))

    def outcome(backwards: Flag) -> _Chain:
        no = jnp.array(False)
        return lax.while_loop(
            lambda chain: ~chain.done & (chain.jumps < 16 + 4 * slots),
            lambda chain: jumped(chain, backwards),
            _Chain(start, x, above, jnp.int32(0), no, no),
        )

    def normal(slot: Index) -> Vector:
        in_t, in_x = jax.grad(lambda t, x: at(model.guards(start, t, x), slot), (0, 1))(t, x)
        scaled = or_zero(
            jnp.append(in_t * model.h, in_x * (size + jnp.finfo(x.dtype).tiny ** 0.25))
        )
        return scaled / jnp.max(jnp.abs(scaled))

    def test() -> Flag:
        mode, ends, _, _, done, ended = lax.map(outcome, jnp.array([False, True]))
        # Chains that converge on one state stop short of it, by far less than they have moved.
        allowed = epsilon(x) ** 0.25 * jnp.sum(jnp.abs(ends - x[None]), 0) + loose(x) * size
        differ = jnp.any(jnp.abs(ends[0] - ends[1]) > allowed + rounding(x) * jnp.abs(ends[0]))
        differ |= (ended[0] != ended[1]) | (~ended[0] & (mode.number[0] != mode.number[1]))
        one, other = jax.vmap(normal)(jnp.stack([first(touching), last(touching)]))
        return jnp.all(done) & differ & jnp.any(jnp.abs(one - other) > loose(x))

    return lax.cond(jnp.sum(touching) > 1, test, lambda: jnp.array(False))
