"""Where friction on a cone takes its direction from, while the slip u is small.

The direction u / |u| has no limit at a stop, and turns at a rate of `braking` / |u|, so that a slow
slip is stiff. Before each step, each slipping contact is given one of four regimes:

| Regime  | The slip                         | Friction opposes | The step is at most        |
|---------|----------------------------------|------------------|----------------------------|
| FOLLOWS | Any other                        | u                | Most of the way to a stop  |
| FROZEN  | Stops within a negligible time   | The last heading | Long enough to locate that |
| LEADS   | Is slower than `braking` · τ     | u + τ u̇          | A few τ                    |
| STILL   | Is zero, and so is its rate      | u̇                | Ended if the rate appears  |

The lead τ bounds the stiffness by 1 / τ, and is exact for a slip that starts from zero. In a
gradual break-away, u ∝ t². With T the time over which the forces change, the regime then lasts
√(τ T), and costs the position (τ / T)^2.5 of its size. So τ = T rtol^0.4 meets the tolerance.

A contact with one tangent is always FROZEN, which for it is exact. Nothing here is differentiated.
"""

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax.tree import Tree, static
from ..._model.linalg import divide
from ..._model.mechanics import Mechanics
from ..._model.model import Scalar, Time
from ..._solvers.step_control import shortest_step
from .rows import directions, lengths
from .state import FOLLOWS, FROZEN, LEADS, STILL, ContactSet, Loads, Slipping

# The lead is at most this share of the time to a stop, so that u + τ u̇ keeps its sense in a step.
LEAD_BEFORE_STOP = 1 / 16
# An explicit method is stable for a few times 1 / stiffness.
STABLE_STEP = 3


class TimeScales(Tree):
    """Those against which a contact's small motions are judged.

    Attributes:
        motion: The time over which the forces change, as far as the steps have shown.
        stop: A stop that is nearer than this is reached along a straight line.
        lead: τ, as a share of the first.
        chosen: Whether the steps are, so that their errors are checked.
    """

    motion: Scalar
    stop: Scalar
    lead: Scalar
    chosen: bool = static()

    @staticmethod
    def of(t: Time, step: Scalar, rtol: Scalar | None) -> "TimeScales":
        """For a run whose longest or fixed `step` is so long.

        A straight line over δ costs the time of the stop δ times the turn that is left, which is
        small too. Fixed steps have no tolerance, and get scales that a few more steps reach.
        """
        shares = (1e-4, 1 / 8) if rtol is None else (rtol**0.75, rtol**0.4)
        stop = jnp.maximum(shares[0] * step, 64 * shortest_step(t))
        return TimeScales(step, stop, jnp.asarray(shares[1], t.dtype), rtol is not None)

    def within(self, t: Time, pace: Scalar) -> "TimeScales":
        """For a motion whose speeds change by their own size in the time `pace`.

        A step may be far longer than that: the first follows the horizon, and so do those at rest.
        Fixed steps keep their scales.
        """
        if not self.chosen:
            return self
        share = jnp.minimum(pace / self.motion, 1)
        stop = jnp.maximum(share * self.stop, 64 * shortest_step(t))
        return TimeScales(share * self.motion, stop, self.lead, self.chosen)


def for_next_step(
    mechanics: Mechanics, contacts: ContactSet, loads: Loads, scales: TimeScales, first: Array
) -> ContactSet:
    """`contacts` with the regimes and headings for a step from where the `loads` were found.

    The `first` step after an instant keeps the headings for which that has chosen the basis.
    """
    basis, old = contacts.basis._replace(forces=loads.forces), contacts.slipping.regime
    if not mechanics.cones.any():
        return contacts._replace(basis=basis)
    slips, speed = basis.slips & mechanics.cones, lengths(loads.slips)
    moves = speed > loads.least_slip
    own = moves & (old == FOLLOWS)
    headings = jnp.where(own[:, None], directions(loads.slips, loads.headings), loads.headings)
    along, growth = (jnp.sum(headings * part, 1) for part in (loads.slips, loads.rates))
    slows = growth < -loads.least_rate
    stop = jnp.where(slows, divide(jnp.maximum(along, 0), -growth), jnp.inf)

    # A slip that has grown as t² tells the time T over which its force changes.
    shown = jnp.where(moves & (growth > 0), divide(2 * speed * loads.braking, growth**2), jnp.inf)
    lead = jnp.minimum(scales.lead * jnp.minimum(scales.motion, shown), LEAD_BEFORE_STOP * stop)
    lead = jnp.maximum(lead, LEAD_BEFORE_STOP * scales.stop)
    regime = jnp.where((own & first) | (moves & (speed > lead * loads.braking)), FOLLOWS, LEADS)
    regime = jnp.where(~moves & (jnp.abs(growth) <= loads.least_rate), STILL, regime)
    regime = jnp.where(slips & (stop > scales.stop), regime, FROZEN).astype(jnp.int32)
    headings = jnp.where((regime == FOLLOWS)[:, None], directions(loads.slips, headings), headings)

    turning = jnp.where(loads.braking > 0, divide(speed, loads.braking), jnp.inf)
    askew = divide(lengths(loads.rates - growth[:, None] * headings), jnp.abs(growth))
    # A slip that curls into its stop is singular there, and a step can go only half of the way.
    straight = (askew * stop <= scales.stop) & scales.chosen
    longest = _longest(regime, stop * jnp.where(straight, 0.99, 0.5), lead, turning, scales)
    return contacts._replace(
        basis=basis._replace(headings=jnp.where(slips[:, None], headings, basis.headings)),
        slipping=Slipping(
            regime,
            jnp.where(regime == LEADS, 1 / lead, 0),
            jnp.min(jnp.where(slips, longest, jnp.inf)),
        ),
    )


def _longest(regime: Array, room: Array, lead: Array, turning: Array, scales: TimeScales) -> Array:
    """The longest step that each contact allows, with this `room` before its stop.

    Its heading turns in the time `turning`.
    """
    # Chosen steps are shortened by their error if need be. Fixed ones must be safe as they are.
    stable = STABLE_STEP if scales.chosen else 1
    follows = jnp.inf if scales.chosen else turning
    stiff = jnp.where(regime == LEADS, stable * (lead + jnp.minimum(turning, lead)), follows)
    longest = jnp.where(regime == FROZEN, 4 * scales.stop, jnp.minimum(room, stiff))
    return jnp.where(regime == STILL, jnp.inf, jnp.maximum(longest, LEAD_BEFORE_STOP * scales.stop))
