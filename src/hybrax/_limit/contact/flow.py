"""The motion of a mechanism while its basis lasts, and the functions that end it.

| A contact that | Has the guard       | And the margin                                     |
|----------------|---------------------|----------------------------------------------------|
| Is open        | −gap                | If others hold its gap: the force of its spring    |
| Sticks         |                     | N, and μ N − |T|                                   |
| Slips          | −slip along heading | N, and while it is STILL the rate of its slip      |

Two last functions are ±1. One tells when redundant rows cease to agree, as a linkage's do once it
leaves a singular pose. The other tells when the forces of the basis have ended in a fold.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._jax.arrays import epsilon
from ..._jax.tree import static
from ..._model.geometry import OfState, rate
from ..._model.mechanics import Kinematics, Mechanics, PerRow
from ..._model.model import Scalar, Time, Vector
from ..._model.switches.lifted import Sides
from ..._model.tolerances import negligible, rounding
from ..event_functions import Evaluation, EventFunctions, EventValues, Held, cancelled
from ..event_sensitivity import HIGHEST_DERIVATIVE
from ..state import CROSSED, LET_GO, LimitState, Values
from .forces import Equations, forces_of, on_pivots, removal, solve, springs
from .rows import Blocks, Rows, Tangential, directions, joined, lengths
from .state import FOLLOWS, LEADS, STILL, UNSOLVED, ContactSet, Loads

# A force must pass its bound by this many roundings, which its elimination may have cost it.
MARGIN = 16
# The slot of the last function, and the noise of both. A few widenings let a flow pass them.
FOLDED, SIGN_NOISE = -2, 1e-3


def contacts_of(state: LimitState) -> ContactSet:
    """Those of a mechanism's `state`."""
    assert state.active_set.contacts is not None
    return state.active_set.contacts


def magnitudes_in(here: Kinematics, whole: PerRow, v: Array, size: Array | None = None) -> PerRow:
    """Those that meet in `whole`, which is the jacobian times `v` and a term of its own.

    `v` may have had a larger `size` before, whose rounding it has kept.
    """
    rest = whole - jnp.sum(here.jacobian * v[None, None], 2)
    size = jnp.abs(v) if size is None else jnp.maximum(size, jnp.abs(v))
    return jnp.sum(jnp.abs(here.jacobian) * size[None, None], 2) + jnp.abs(rest)


def accelerations(
    mechanics: Mechanics, here: Kinematics, t: Time, x: Vector, f: Vector, sides: Sides
) -> tuple[PerRow, PerRow]:
    """The rates of the speeds under the free field `f`, and the magnitudes that meet in them."""
    free = rate(lambda t, x: mechanics.speeds(t, x, sides), t, x, f)[1]
    return free, lax.stop_gradient(magnitudes_in(here, free, mechanics.coordinates.v(f)))


def largest(scaled: PerRow, used: Blocks) -> Scalar:
    """The largest magnitude among the `used` blocks."""
    return jnp.max(jnp.where(used[:, None], jnp.abs(scaled), 0))


def unmoved(like: Array) -> float:
    """The share of the forces under which the rate of a slip is taken for zero.

    A heading that is held sideways is found to about this.
    """
    return float(epsilon(like) ** 0.45)


class ContactFunctions(EventFunctions):
    """The forces have so many `orders` of derivative."""

    orders: int = static(default=HIGHEST_DERIVATIVE)

    @property
    def mechanics(self) -> Mechanics:
        """Those of the model."""
        assert self.model.bound.mechanics is not None
        return self.model.bound.mechanics

    @property
    def contacts(self) -> ContactSet:
        """Those of the active set."""
        assert self.active_set.contacts is not None
        return self.active_set.contacts

    @property
    def is_constrained(self) -> Bool[Array, ""]:
        return jnp.any(self.contacts.basis.pushes)

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        slots = np.arange(self.model.capabilities.slots)
        causes = np.repeat([CROSSED, LET_GO], [len(slots), len(slots) + 2])
        return causes, np.r_[slots, slots, self.mechanics.slot_range.stop, FOLDED]

    def no_multipliers(self) -> Loads:
        return Loads.none(self.contacts.basis)

    def longest_step(self) -> Array | None:
        return self.contacts.slipping.longest if self.mechanics.cones.any() else None

    def time_scale(self, t: Time, longest: Array, tau: Array | float = 0.0) -> Array:
        """An impact begins a new motion, whose gaps and slips may be as small as it is short."""
        return jnp.minimum(super().time_scale(t, longest, tau), t + tau - self.contacts.struck)

    def guards(self, t: Time, x: Vector, switches: bool = True) -> Values:
        guards, mechanics, basis = (
            super().guards(t, x, switches),
            self.mechanics,
            self.contacts.basis,
        )
        k, own = mechanics.contacts, mechanics.slot_range
        values = mechanics.from_guards(guards[own])
        gaps = jnp.where(basis.pushes[:k], -1, -values[:, 0])
        watched = (basis.slips & mechanics.rough)[:k]
        slips = jnp.where(watched, -jnp.sum(basis.headings[:k] * values[:, 1:], 1), -1)
        return mechanics.in_slots(gaps, slips, guards.at[own].set(-1))

    def evaluate(
        self, t: Time, x: Vector, dt: Array, end: Time, first: Vector, plan: Array
    ) -> Evaluation:
        return EventFunctions.evaluate(replace(self, orders=1), t, x, dt, end, first, plan)

    def noise(self, t: Time, x: Vector) -> tuple[Callable[[Evaluation], EventValues], OfState]:
        """A gap that is left with no speed changes by its acceleration, which sets its scale."""
        (noise, spread), own = super().noise(t, x), self.mechanics.coordinates

        def with_acceleration(here: Evaluation) -> EventValues:
            gained = own.in_state(x, dq=own.rates(own.q(x), self.model.h * own.v(here.velocity)))
            return noise(here._replace(velocity=jnp.abs(here.velocity) + jnp.abs(gained)))

        return with_acceleration, spread

    def held(self, t: Time, x: Vector) -> Held:
        mechanics, contacts, sides = self.mechanics, self.contacts, self.active_set.mode.sides
        coordinates, basis = mechanics.coordinates, contacts.basis
        f, here = self.free_field(t, x), mechanics.at(t, x, sides)
        free, size = accelerations(mechanics, here, t, x, f, sides)
        rows = Rows.of(here, mechanics.friction, basis.pushes)
        equations = self._equations(rows, free / rows.units, (here.speeds / rows.units)[:, 1:])
        solution, linear, converged = solve(equations, contacts.rank, self.orders)
        velocity = f + coordinates.in_state(x, dv=rows.per_dof * solution.change)

        def projected() -> Vector:
            found = equations._replace(basis=basis._replace(headings=solution.headings))

            def by_forces(excess: PerRow) -> Array:
                return removal(found, linear, excess, min(self.orders, 2))

            def by_pivots(excess: PerRow) -> Array:
                return -on_pivots(linear.span, rows, basis.held, excess)

            # What an instant cuts off is removed as the forces would have. Near a jam that would
            # magnify the drift of a step, for which any short way back will do.
            excess = jnp.stack([joined(here.gaps, 0 * basis.headings), here.speeds])
            dq, dv = rows.per_dof[None] * lax.cond(
                contacts.stage == UNSOLVED,
                jax.vmap(by_pivots),
                jax.vmap(by_forces),
                excess / rows.units[None],
            )
            return x + coordinates.in_state(x, coordinates.rates(coordinates.q(x), dq), dv)

        def measured() -> Evaluation:
            forces, left = (
                forces_of(equations, solution),
                rows.speeds(solution.change) + equations.b,
            )
            scale = jnp.maximum(largest(size / rows.units, basis.pushes), jnp.max(jnp.abs(forces)))
            forces += contacts.stress * rows.units
            normal, bound = forces[:, 0], rows.friction * forces[:, 0]
            spring = jnp.where(contacts.unloaded, springs(equations, solution.stretch)[:, 0], -1)
            growth = jnp.sum(solution.headings * left[:, 1:], 1) - 2 * unmoved(x) * scale
            slips = jnp.where(basis.slips & (contacts.slipping.regime == STILL), growth, -1)
            slips = jnp.where(basis.sticks, lengths(forces[:, 1:]) - bound, slips)
            disagree = jnp.any(basis.held & (jnp.abs(left) > 16 * unmoved(x) * scale))
            ended = jnp.stack([disagree, ~converged])

            unused = jnp.full(self.model.capabilities.slots, -1, x.dtype)
            margins = mechanics.in_slots(jnp.where(basis.pushes, -normal, spring), slips, unused)
            noise = jnp.where(basis.pushes | contacts.unloaded, MARGIN * rounding(x) * scale, 0)
            noise = mechanics.in_slots(noise, noise * (1 + rows.friction), 0 * unused)
            # The change of each guard over a step is made of these magnitudes.
            h, rates = self.model.h, scale * rows.units
            speeds = magnitudes_in(here, here.speeds, coordinates.v(x)) + h * rates
            spread = mechanics.in_slots(h * speeds[:, 0], jnp.sum(speeds[:, 1:], 1), 0 * unused)
            loads = Loads(
                forces=forces / rows.units,
                headings=solution.headings,
                slips=here.speeds[:, 1:],
                rates=(left * rows.units)[:, 1:],
                least_slip=negligible(x) * jnp.sum(speeds[:, 1:], 1),
                least_rate=unmoved(x) * rates[:, 1],
                braking=jnp.maximum(bound, 0) * rows.units[:, 1],
            )
            return Evaluation(
                x=x,
                velocity=velocity,
                values=jnp.append(margins, jnp.where(ended, 1, -1).astype(x.dtype)),
                slopes=jnp.zeros(len(unused) + 2, x.dtype),
                noise=jnp.pad(noise, (0, 2), constant_values=SIGN_NOISE),
                spread=spread,
                multipliers=loads,
                cancelled=cancelled(f, velocity),
            )

        return Held(velocity, projected, measured)

    def _equations(self, rows: Rows, b: PerRow, slips: Tangential) -> Equations:
        """Those of the forces, with the heading that each contact's regime gives these `slips`."""
        basis, (regime, lead, _) = self.contacts.basis, self.contacts.slipping
        if not self.mechanics.cones.any():
            return Equations(rows, basis, b)
        follows = (basis.slips & (regime == FOLLOWS))[:, None]
        headings = directions(jnp.where(follows, slips, 0), basis.headings)
        # A slip that passes straight through zero keeps its friction, so that it can be located.
        passed = jnp.sum(headings * basis.headings, 1, keepdims=True) < -0.7
        basis = basis._replace(headings=jnp.where(passed, -headings, headings))
        turn = basis.slips & ((regime == LEADS) | (regime == STILL))
        return Equations(rows, basis, b, turn, slips * lead[:, None])
