"""The ticks of a model's clocks, on which an execution is made to land."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._jax.arrays import at, epsilon, first, only
from .._jax.tree import Tree, static
from .._model.execution import Entry, Execution
from .._model.model import BoundEdge, Index, Model, Time, choose, lookup
from .._model.outcomes import Result
from .._model.triggers import Every
from .grid import SLIVER

Ticks = Int[Array, " clocks"]  # The number of each clock's next tick.


class Timetable(Tree):
    """The `edges` that have clocks, the numbers of their `guards`, and the size `n` of a state.

    Ticks that differ by rounding are one instant. There the guards fire first, and then the clocks
    in order, each followed by the guards that it sets off.
    """

    edges: tuple[BoundEdge, ...]
    guards: tuple[int, ...] = static()
    n: int = static()

    @staticmethod
    def of(model: Model) -> "Timetable":
        """That of `model`."""
        guards = np.flatnonzero(model.per_guard(lambda edge: edge.clock is not None)).tolist()
        edges = tuple(edge for edge in model.edges if edge.clock is not None)
        return Timetable(edges, tuple(guards), len(model.discrete))

    @property
    def _clocks(self) -> list[Any]:
        return [edge.clock for edge in self.edges]

    def valid(self, t: Time) -> Bool[Array, ""]:
        """Whether the clocks make sense, and their ticks can be told apart up to `t`."""
        holds = [clock.valid(jnp) for clock in self._clocks]
        holds += [c.period > self.rounding(t) for c in self._clocks if isinstance(c, Every)]
        return jnp.all(jnp.array(holds, bool))

    def rounding(self, t: Time) -> Time:
        """Times near `t` that differ by no more than this are one instant."""
        origins = jnp.array([t, *(clock.origin for clock in self._clocks)], t.dtype)
        return lax.stop_gradient(SLIVER * epsilon(t) * jnp.max(jnp.abs(origins)))

    def ticks(self, t: Time) -> Ticks:
        """The first ticks from `t` on."""
        t = lax.stop_gradient(jnp.where(jnp.isfinite(t), t - self.rounding(t), t))
        return jnp.array([clock.before(t) for clock in self._clocks], jnp.int32)

    def resumed(self, ticks: Ticks, t: Time) -> Ticks:
        """The first ticks of a run that goes on from `t`, where those before `ticks` have fired.

        That decides only a tick at `t` itself, since the clocks may have changed.
        """
        later = lax.stop_gradient(t + self.rounding(t) + jnp.finfo(t.dtype).tiny)
        most = jnp.array([clock.before(later) for clock in self._clocks], jnp.int32)
        return jnp.clip(ticks, self.ticks(t), most)

    def next(self, ticks: Ticks, like: Time) -> tuple[Time, Index]:
        """The time of the next tick, or infinity, and whose it is."""
        if not self.edges:
            return jnp.full_like(like, jnp.inf), jnp.int32(0)
        times = jnp.stack([clock.time(ticks[j]) for j, clock in enumerate(self._clocks)])
        earliest = lax.stop_gradient(jnp.min(times))
        which = first(times <= earliest + self.rounding(earliest))
        return at(times, which), which

    def advance(
        self,
        execution: Execution,
        state: Any,
        ticks: Ticks,
        target: Time,
        piece: Index,
        order: int,
        early: Any,
    ) -> tuple[Any, Ticks, Entry, Index, Bool[Array, ""]]:
        """As `Execution.advance`, with the ticks after it, and the one that fired or else −1."""
        if not self.edges:
            state, entry, arrived = execution.advance(state, target, piece, order, early)
            return state, ticks, entry, jnp.int32(-1), arrived
        time, which = self.next(ticks, target)
        to_tick = jnp.isfinite(time) & (time <= target + self.rounding(target)) & ~early
        target = jnp.where(to_tick, time, target)
        state, entry, arrived = execution.advance(state, target, piece, order, early)
        due, tick = arrived & to_tick & (state.result == Result.SUCCESS), at(ticks, which)

        def enabled() -> Array:
            here, edges = lax.stop_gradient((execution.point(state), self.edges))

            def holds(edge: BoundEdge) -> Array:
                margin = edge.enabled(here.t, here.x[: self.n]) if edge.enabled else 1
                return (here.mode == edge.source) & (margin > 0)

            return choose(which, [lambda edge=edge: holds(edge) for edge in edges])

        fires = lax.cond(due, enabled, lambda: due)
        state, entry = lax.cond(
            fires,
            lambda: execution.jump(state, lookup(self.guards, which), tick),
            lambda: (state, entry),
        )
        ticks += (only(which, len(ticks)) & due).astype(jnp.int32)
        return state, ticks, entry, jnp.where(fires, tick, -1), arrived & ~to_tick
