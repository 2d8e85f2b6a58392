"""The state of the limit execution."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._model.model import Index, Time, Vector

Flags = Bool[Array, " slots"]
Values = Float[Array, " slots"]

# How the state stands to one guard.
FREE = 0  # Below it, so that it fires on the way up.
ABOVE = 1  # Past it, having crossed while it was disabled.
TRIAL = 2  # On it, and about to learn whether it can stay.
HELD = 3  # Sliding or resting on it.

# Why the flow stopped, or NOTHING.
NOTHING = 0
CROSSED = 1  # A guard passed through zero.
LEAPT = 2  # A guard leapt over zero, or was beyond it already.
LET_GO = 3  # A held guard lets go, to the near side.
PUSHED = 4  # A held guard lets go, to the far side.
MUST_JUMP = 5  # What follows PUSHED, once the release is logged.
OUTSIDE = 6  # The state left its domain.
BROKE = 7  # The state or a guard became non-finite.


class Contacts(NamedTuple):
    """The discrete state: the mode, and the standing towards the guard in each of its slots.

    A guard on trial or held has a `partner`, the slot of the far mode that sends the state back.
    It is `tangent` if the state is held by g̈ = 0 and not by ġ = 0, and an `impact` if the reset
    holds it and not the far field.
    """

    mode: Array
    status: Int[Array, " slots"]
    partner: Int[Array, " slots"]
    tangent: Flags
    impact: Flags

    @property
    def active(self) -> Flags:
        """The guards that constrain the motion."""
        return self.status >= TRIAL


class Instant(NamedTuple):
    """What is remembered while the events of one instant are worked through."""

    cause: Index
    slot: Index  # The guard that `cause` concerns.
    reset: Bool[Array, ""]  # The run has just begun, or has jumped.
    spent: Flags  # Released at this instant, and not to be taken up again.
    jumps: Index
    moves: Index
    speed: Float[Array, ""]  # ġ of the guard on trial...
    slow: Float[Array, ""]  # ...and the speed under which it counts as being at rest.
    entering: Index  # The slot whose sliding or rest is still to be logged, or −1.

    @staticmethod
    def new(slots: int, dtype: jnp.dtype, cause: Array, slot: Array) -> "Instant":
        """The instant at which the flow has stopped."""
        no, zero, speed = jnp.array(False), jnp.int32(0), jnp.zeros((), dtype)
        spent = jnp.zeros(slots, bool)
        return Instant(cause, slot, no, spent, zero, zero, speed, speed, jnp.int32(-1))


class State(eqx.Module):
    """The limit execution alternates between flowing and `settling` the events of an instant."""

    t: Time
    x: Vector
    contacts: Contacts
    instant: Instant
    settling: Bool[Array, ""]
    arrived: Bool[Array, ""]  # The flow reached its target, and nothing has happened since.
    size: Vector  # The largest magnitude of each state so far.
    speeds: Float[Array, " edges"]  # ġ at the last jump on each edge.
    recent_jumps: Index  # In this step.
    slack: Float[Array, ""]  # Widens the tolerance of guards that integration error crosses.
    result: Index
    culprit: Index
    accomplice: Index
