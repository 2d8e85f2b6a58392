"""The rules by which a guard fires, takes hold of the state, or lets go of it.

Each row of this table is a property of `FiringRules`, with a flag for each guard.

| Rule        | From   | When                                             | To     | Logged        |
|-------------|--------|--------------------------------------------------|--------|---------------|
| `fires`     | FREE   | it rises or is beyond zero, and is enabled       | FREE   | JUMP          |
|             | FREE   | the same, but something sends the state back     | TRIAL  |               |
|             | ABOVE  | a jump leaves it enabled and positive            | FREE   | JUMP          |
| `is_true`   | FREE   | it is a `When`, and its condition is true        | ABOVE  | JUMP          |
| `is_above`  | FREE   | it rises while disabled                          | ABOVE  |               |
|             | ABOVE  | no longer: it has fallen below zero              | FREE   |               |
| `accepted`  | TRIAL  | its multiplier is in range                       | ACTIVE | SLIDE or REST |
| `passed_on` | TRIAL  | the far side does not push back                  | FREE   | JUMP          |
| `rejected`  | TRIAL  | that, or the near side does not push             | FREE   |               |
| `released`  | ACTIVE | its multiplier is out of range, or it `detaches` | FREE   | RELEASE       |
| `pushed`    | ACTIVE | λ > 1, or an edge of the far mode fires          | FREE   | RELEASE, JUMP |

A move concerns one guard, which is the one `chosen`. Nothing here is differentiated.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._jax.arrays import first, only
from .._model.linalg import divide
from .._model.model import Vector
from .guard_jet import GuardJet
from .guard_model import GuardModel
from .guard_status import GuardStatus
from .state import (
    ABOVE,
    ACTIVE,
    CROSSED,
    FREE,
    LET_GO,
    MUST_JUMP,
    PLUNGED,
    PUSHED,
    REACHED,
    STALLED,
    TRIAL,
    Flags,
    LimitState,
)


class Feasibility(NamedTuple):
    """What the multipliers say of the active guards, and the `velocity` that they allow."""

    velocity: Vector
    tangent: Flags
    near_fails: Flags  # λ < 0
    far_fails: Flags  # λ > 1
    stalls: Flags


@dataclass(frozen=True)
class FiringRules:
    """The rules for a `state`, whose guards have this `jet` and stand as they do `now`."""

    model: GuardModel
    state: LimitState
    jet: GuardJet
    feasibility: Feasibility
    now: GuardStatus

    def has(self, status: int) -> Flags:
        """The guards of this `status`."""
        return self.state.active_set.status == status

    def caused(self, *causes: int) -> Flags:
        """The guard that stopped the flow or made the last move, if for one of these `causes`."""
        iteration = self.state.iteration
        return only(iteration.slot, len(self.jet.g)) & jnp.any(
            iteration.cause == jnp.array(causes, jnp.int32)
        )

    @cached_property
    def is_trigger(self) -> Flags:
        """The guards of a `When`."""
        return self.model.passes(self.state.active_set.mode)

    @cached_property
    def armed(self) -> Flags:
        """Enabled, and either below zero until now, or put where it is by a reset."""
        return (self.has(FREE) | (self.state.iteration.reset & self.has(ABOVE))) & self.now.enabled

    @cached_property
    def is_true(self) -> Flags:
        """The conditions that hold, or do so as soon as they are clear of their rounding."""
        jet, now, mode = self.jet, self.now, self.state.active_set.mode
        rises = self.is_trigger & now.touching & (now.speed > now.still)
        delays, velocity = divide(now.near + jnp.abs(jet.g), now.speed), self.feasibility.velocity
        return (jet.g > 0) | self.model.true_soon(mode, jet.t, jet.x, velocity, rises, delays)

    @cached_property
    def fires(self) -> Flags:
        """One that has let go at this instant is spent, and must be beyond zero to fire again."""
        now = self.now
        rises = now.touching & now.rising & ~self.state.iteration.spent
        fires = self.armed & (now.beyond | rises)
        if not self.model.bound.triggers:
            return fires
        return jnp.where(self.is_trigger, self.has(FREE) & now.enabled & self.is_true, fires)

    @cached_property
    def is_above(self) -> Flags:
        """Past zero with no right to fire. It matters once there is no move left."""
        return self.now.beyond | (self.now.touching & self.now.rising & ~self.armed)

    @cached_property
    def detaches(self) -> Flags:
        """Active, but disabled, stalled, let go by the flow, or knocked off by a jump."""
        jet, now, iteration = self.jet, self.now, self.state.iteration
        moving = self.state.active_set.tangent & (jnp.abs(jet.rate) > now.still)
        knocked_off = (iteration.reset | iteration.switched) & (
            (jnp.abs(jet.g) > now.reach) | moving
        )
        ends = knocked_off | ~now.enabled | self.caused(LET_GO) | self.feasibility.stalls
        return self.has(ACTIVE) & ends

    @cached_property
    def out_of_range(self) -> Flags:
        """The multipliers that are."""
        return self.feasibility.near_fails | self.feasibility.far_fails

    @cached_property
    def chosen(self) -> Flags:
        """The guard of this move, if any: the first of the most urgent group that has one."""
        by_urgency = (
            self.caused(MUST_JUMP, PUSHED, LET_GO, STALLED),
            self.detaches,
            self.has(TRIAL) & self.out_of_range,
            self.has(ACTIVE) & self.out_of_range,
            self.has(TRIAL),
        )
        chosen = self.fires
        for group in reversed(by_urgency):
            chosen = jnp.where(jnp.any(group), group, chosen)
        return chosen & only(first(chosen), len(chosen))

    @cached_property
    def firing(self) -> Flags:
        """The chosen guard, if it fires. It then jumps, or goes on trial."""
        return self.chosen & ~self.state.active_set.active & ~self.caused(MUST_JUMP)

    @cached_property
    def accepted(self) -> Flags:
        """The chosen guard, if its trial succeeds."""
        return self.chosen & self.has(TRIAL) & ~self.out_of_range

    @cached_property
    def rejected(self) -> Flags:
        """The chosen guard, if its trial fails."""
        return self.chosen & self.has(TRIAL) & self.out_of_range

    @cached_property
    def passed_on(self) -> Flags:
        """One that is `rejected`, and jumps after all, as a bounce does that cannot rest."""
        return self.rejected & (self.feasibility.far_fails | self.feasibility.tangent)

    @cached_property
    def released(self) -> Flags:
        """The chosen guard, if it lets go."""
        return self.chosen & self.has(ACTIVE)

    @cached_property
    def pushed(self) -> Flags:
        """One that is `released` to its far side, so that the next move is its jump."""
        return self.released & ~self.detaches & (self.caused(PUSHED) | self.feasibility.far_fails)

    @property
    def spent(self) -> Flags:
        """The chosen guard, if it is left to its near side, and not to be taken up again."""
        let_go = self.chosen & self.caused(LET_GO) & ~self.feasibility.stalls
        return let_go | (self.rejected & ~self.passed_on)

    @property
    def crossing(self) -> Flags:
        """One that is `firing` with a speed, so that its time has a derivative."""
        now, at_a_slope = self.now, self.state.iteration.cause < REACHED
        return self.firing & now.touching & (now.speed > now.still) & at_a_slope

    @property
    def grazing(self) -> Flags:
        """The guard that stopped the flow, if it would have turned back at once.

        Only a field with an infinite slope brings neighbouring runs to a guard with no speed too.
        """
        sharp = ~self.model.is_kink(self.state.active_set.mode)
        causes = (CROSSED,) if self.model.capabilities.steep else (CROSSED, REACHED)
        return self.caused(*causes) & self.armed & self.now.grazing & sharp

    @property
    def beyond_regular_path(self) -> Flags:
        """One that is `firing` and might hold, in a kernel that has no code for trials."""
        if not self.model.capabilities.regular:
            return jnp.zeros_like(self.firing)
        now, mode = self.now, self.state.active_set.mode
        doubtful = now.slow | (self.state.iteration.jumps > 0) | self.caused(REACHED, PLUNGED)
        return self.firing & now.touching & doubtful & self.model.may_hold(mode, now.slow)

    def next_status(self, tried: Flags) -> Int[Array, " slots"]:
        """That of each guard after the move, in which some are `tried`."""
        done, status = ~jnp.any(self.chosen), self.state.active_set.status
        status = jnp.where(done & ~self.has(ACTIVE), jnp.where(self.is_above, ABOVE, FREE), status)
        status = jnp.where(self.released | self.rejected, FREE, status)
        status = jnp.where(tried, TRIAL, jnp.where(self.accepted, ACTIVE, status))
        if not self.model.bound.triggers:
            return status
        # A reset may arm a trigger again within the instant.
        spent = self.is_true & (~self.has(FREE) | self.chosen | (done & ~self.now.enabled))
        return jnp.where(self.is_trigger, jnp.where(spent, ABOVE, FREE), status)
