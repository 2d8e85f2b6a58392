"""The state of the limit execution."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.tree import Tree
from .._model.model import Index, Mode, Time, Vector
from .._solvers.monitor import Monitor
from .._solvers.step_control import Controller
from .contact.state import ContactSet, Loads

Flags = Bool[Array, " slots"]
Values = Float[Array, " slots"]
Multipliers = Values | Loads  # Those of the guards, or for a mechanism those of its contacts.

# The status of a guard. `firing_rules.py` has the table of transitions.
FREE = 0  # Below it, so that it fires on the way up.
ABOVE = 1  # Past it, having crossed while it was disabled, or having fired as a `When`.
TRIAL = 2  # On it, and about to learn whether it can stay.
ACTIVE = 3  # Sliding or resting on it.

# Why the flow stopped, or NOTHING.
NOTHING = 0
CROSSED = 1  # A guard passed through zero.
LEAPT = 2  # A guard leapt over zero, or was beyond it already.
LET_GO = 3  # An active guard lets go, to the near side.
PUSHED = 4  # An active guard lets go, to the far side.
MUST_JUMP = 5  # What follows PUSHED, once the release is logged.
OUTSIDE = 6  # The state left its domain.
BROKE = 7  # The state or a guard became non-finite.
REACHED = 8  # A guard is about to be reached with no slope, at a point that no step can pass.
PLUNGED = 9  # Likewise, with a slope too steep for the time to resolve.
STALLED = 10  # A slide has come to a point at which neither field moves the guard.

UNWATCHED = -1  # The chatter of a run that has given up on its switches.


class ActiveSet(NamedTuple):
    """The discrete state: the mode, and the status of the guard in each of its slots.

    A guard on trial or active has a `partner`, the slot of the far mode that sends the state back.
    It is `tangent` if the state is held by g̈ = 0 and not by ġ = 0, and an `impact` if the reset
    holds it and not the far field. `singular.py` explains a guard that is `singular`, and takes
    its distances from the `size` of the states. Those that are `near` join a working set.
    The guards of a mechanism's `contacts` stay FREE, since those have a state of their own.
    """

    mode: Mode
    status: Int[Array, " slots"]
    partner: Int[Array, " slots"]
    tangent: Flags
    impact: Flags
    singular: Flags | None = None
    size: Vector | None = None
    near: Flags | None = None
    contacts: ContactSet | None = None

    @property
    def active(self) -> Flags:
        """The guards that constrain the motion."""
        return self.status >= TRIAL

    @staticmethod
    def free(mode: Mode, slots: int) -> "ActiveSet":
        """That in which every guard is FREE."""
        zeros = jnp.zeros(slots, jnp.int32)
        return ActiveSet(mode, zeros, zeros, zeros > 0, zeros > 0)

    @staticmethod
    def of(mode: Mode, codes: Int[Array, " slots"]) -> "ActiveSet":
        """That with these `codes`."""
        return ActiveSet(mode, codes % 4, codes // 16, codes & 4 > 0, codes & 8 > 0)

    def codes(self) -> Int[Array, " slots"]:
        """One number for each slot."""
        flags = 4 * self.tangent.astype(jnp.int32) + 8 * self.impact.astype(jnp.int32)
        return self.status + flags + 16 * self.partner

    def packed(self) -> Int[Array, " codes"]:
        """The mode and the codes as one vector, for the log."""
        number, signs, sides = self.mode
        contacts = [] if self.contacts is None else [self.contacts.codes()]
        return jnp.concatenate([number[None], signs, sides, self.codes(), *contacts])

    @staticmethod
    def unpacked(
        codes: Int[Array | np.ndarray, " codes"], signs: int, switches: int
    ) -> "ActiveSet":
        """The inverse of `packed`, for a model with so many `signs` and `switches`."""
        end, codes = 1 + signs + switches, cast(Array, codes)
        mode = Mode(codes[0], codes[1 : 1 + signs], codes[1 + signs : end])
        return ActiveSet.of(mode, codes[end:])


class Iteration(NamedTuple):
    """What is remembered while the events of one instant are worked through."""

    cause: Index
    slot: Index  # The guard that `cause` concerns.
    reset: Bool[Array, ""]  # The run has just begun, or has jumped.
    switched: Bool[Array, ""]  # A switch has changed its side, or the control its piece.
    resumed: Bool[Array, ""]  # The run goes on from a state that another run left.
    spent: Flags  # Released at this instant, and not to be taken up again.
    jumps: Index
    moves: Index
    speed: Float[Array, ""]  # ġ of the guard on trial...
    slow: Float[Array, ""]  # ...and the speed under which it counts as being at rest.
    entering: Index  # The slot whose sliding or rest is still to be logged, or −1.
    cursor: Index  # The slots before it have been in a working set since the last move.

    @property
    def located(self) -> Bool[Array, ""]:
        """Whether the flow stopped on the guard in `slot`."""
        return (self.cause == CROSSED) | (self.cause >= REACHED)

    @staticmethod
    def new(slots: int, dtype: jnp.dtype, cause: Array, slot: Array) -> "Iteration":
        """The instant at which the flow has stopped."""
        no, zero, speed = jnp.array(False), jnp.int32(0), jnp.zeros((), dtype)
        spent = jnp.zeros(slots, bool)
        return Iteration(
            cause, slot, no, no, no, spent, zero, zero, speed, speed, jnp.int32(-1), zero
        )


class Doubts(NamedTuple):
    """The first time of each doubt about an event, or infinity."""

    singular: Time
    steep: Time
    grazing: Time
    switch: Time
    energy: Time
    ambiguous: Time
    order: Time
    audit: Time
    jump: Time
    root: Time
    painleve: Time
    pyramid: Time

    @staticmethod
    def none(t: Time) -> "Doubts":
        """Those at the start."""
        return Doubts(*[jnp.full_like(t, jnp.inf)] * len(Doubts._fields))

    def at(self, t: Time, **raised: Array) -> "Doubts":
        """With those that are `raised` at `t`."""
        old, t = self._asdict(), lax.stop_gradient(t)
        return self._replace(
            **{k: jnp.where(flag, jnp.minimum(old[k], t), old[k]) for k, flag in raised.items()}
        )


class LimitState(Tree):
    """The limit execution alternates between flowing and `iterating` the events of an instant."""

    t: Time
    x: Vector
    active_set: ActiveSet
    iteration: Iteration
    iterating: Bool[Array, ""]
    arrived: Bool[Array, ""]  # The flow reached its target, and nothing has happened since.
    size: Vector  # The largest magnitude of each state so far.
    speeds: Float[Array, " guards"]  # ġ at the last jump from each guard.
    multipliers: Multipliers | None  # Kept for the solution, if the state can slide.
    recent_jumps: Index  # In this step.
    slack: Float[Array, ""]  # Widens the tolerance of guards that integration error crosses.
    controller: Controller | None  # If the steps are chosen.
    monitor: Monitor
    doubts: Doubts
    note: Index  # Which switch is in doubt, and why: see `outcomes.SWITCH_DOUBTS`.
    breach: Index  # The first law that was broken, and where: see `outcomes.LAWS`.
    chatter: Index  # Recent switches, or UNWATCHED.
    piece: Index  # Of the control, in the last advance.
    slope: Vector | None  # The field here, for a model with no guards or with contacts.
    result: Index
    failed_edge: Index
    second_edge: Index
