"""The limit execution of a mechanism. It flows as any model does, and has its own moves."""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._model.execution import FastPath, Point
from .._model.model import Index, Mode, Time, Vector
from .._model.outcomes import Result
from .._solvers.step_control import Controller
from .contact_forces import ContactFunctions
from .contact_iteration import decide, impact
from .event_functions import EventFunctions
from .event_iteration import Move
from .execution import Limit
from .guard_model import GuardModel
from .memory import Memory
from .state import ActiveSet, LimitState

# Chosen steps are at their longest on a parabola, so bounces are cut this much later.
PATIENCE = 16


def contact_execution(limit: Limit) -> "Contacts":
    """That of the mechanism whose free motion and guards `limit` runs."""
    capabilities = limit.model.capabilities._replace(
        edge_pairs=False,
        pairs=True,
        impacts=True,
        far_edges=False,
        roots=False,
        kinks=False,
        is_small=False,
    )
    return Contacts(
        replace(limit.model, capabilities=capabilities), limit.integrator, limit.tolerances
    )


class Contacts(Limit):
    """A state's `slope` is the field with which the last flow ended."""

    @property
    def count(self) -> int:
        """The number of contacts."""
        return self.model.bound.slots // 2

    def start(self, t: Time, x: Vector, mode: Mode) -> LimitState:
        state = super().start(t, x, mode)
        rests = jnp.arange(self.model.capabilities.slots, dtype=jnp.int32) < self.count
        return replace(
            state, slope=jnp.zeros_like(x), active_set=state.active_set._replace(tangent=rests)
        )

    def resumed(self, fresh: LimitState, memory: Memory, moved: Array, new_run: bool) -> LimitState:
        # After a reset, the moves read every gap again and end with a projection.
        return super().resumed(fresh, memory, moved | new_run, new_run)

    def settled(self, state: LimitState) -> Array:
        return ~state.iterating  # The first row waits for its forces.

    def point(self, state: LimitState) -> Point:
        assert state.multipliers is not None
        forces = state.multipliers[: 2 * self.count].reshape(2, self.count).T
        closed = state.active_set.active[: self.count]
        forces = jnp.where(closed[:, None], forces, 0)
        return Point(state.t, state.x, jnp.int32(0), jnp.any(closed), forces=forces)

    def fast_paths(self, order: int) -> tuple[FastPath, ...]:
        return ()

    def events(
        self, active_set: ActiveSet, piece: Index, controller: Controller | None = None
    ) -> EventFunctions:
        return ContactFunctions(**vars(super().events(active_set, piece, controller)))

    def _decide(self, model: GuardModel, state: LimitState, flight: Array) -> Move:
        return decide(model, state, flight if self.tolerances is None else flight / PATIENCE)

    def _doubts(self, model: GuardModel, state: LimitState, move: Move) -> dict[str, Array]:
        assert move.ambiguous is not None
        return {"grazing": move.grazing, "ambiguous": move.ambiguous}

    def _jump(
        self, state: LimitState, slot: Index, number: Index, tick: Index | None = None
    ) -> LimitState:
        model = self.events(state.active_set, state.piece, state.controller).model
        yes, hits = jnp.array(True), slot < self.count
        x, solved, gains = lax.cond(
            hits, lambda: impact(model, state), lambda: (state.x, yes, ~yes)
        )
        after, finite = super()._jump(state, slot, number), jnp.all(jnp.isfinite(x))
        result = jnp.where(solved, after.result, jnp.int32(Result.PAINLEVE))
        return replace(
            after,
            x=jnp.where(finite & solved, x, state.x),
            iteration=after.iteration._replace(reset=state.iteration.reset | hits),
            doubts=after.doubts.at(state.t, energy=gains),
            result=jnp.where(finite, result, jnp.int32(Result.NONFINITE)),
        )
