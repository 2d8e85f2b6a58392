"""Short paths in the quotient space, where each point of a guard is glued to its reset.

Two searches set out, one from each state, and a path is complete where they share a mode. Every
path is a real one, so the result is an upper bound on the metric.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._jax.arrays import at
from .._jax.compiled import compiled
from .._jax.internals import reads
from .._model.callbacks import EdgeCallbacks, edge_callbacks
from .._model.geometry import depth_and_normal
from .._model.linalg import divide
from .._model.model import Time, Vector
from .._model.shapes import Polytope
from .._model.systems import HybridSystem, SwitchedSystem
from .._model.triggers import Clock
from .._simulate.interpolation import Points, Trajectory, edge_ends, trajectory_of
from .._simulate.solution import Solution

# Pairs of states are searched this many at a time, so that each edge is compiled once.
CHUNK = 512
# A search follows a run's log through this many instants with events, in each direction.
MOST_INSTANTS = 16
# Newton's method puts a nearby state on a curved guard in fewer steps than this.
PROJECTION_STEPS = 8


class Front(NamedTuple):
    """Where one path from each of several states has got to. No path has infinite `length`."""

    xs: Float[np.ndarray, "points n"]
    modes: Int[np.ndarray, " points"]
    length: Float[np.ndarray, " points"]
    delay: Float[np.ndarray, " points"]  # How far it has moved in time.

    @staticmethod
    def start(points: Points) -> "Front":
        """The paths of no length."""
        return Front(points.xs, points.modes, np.zeros_like(points.ts), np.zeros_like(points.ts))

    def meet(self, other: "Front") -> np.ndarray:
        """The lengths of both, joined by a straight line."""
        line = np.hypot(np.linalg.norm(self.xs - other.xs, axis=-1), self.delay - other.delay)
        return np.where(self.modes == other.modes, self.length + line + other.length, np.inf)


class Quotient:
    """The quotient space of `system`, for states like `x`.

    For each edge, `ends` has its two modes, `timed` says that it reads the time, and `needs_params`
    that it reads parameters that were not given.
    """

    def __init__(
        self, system: HybridSystem | SwitchedSystem, params: PyTree, x: np.ndarray
    ) -> None:
        self.system, self.params, self.dtype = system, params, x.dtype
        self.edges = edge_callbacks(system, x, params)
        self.ends = edge_ends(system, len(self.edges))
        self.timed = np.zeros(len(self.edges), bool)
        self.needs_params = np.zeros(len(self.edges), bool)
        for index, own in enumerate(self.edges):
            callbacks = own.guard, own.enabled, functools.partial(own.reset, i=jnp.int32(0))
            guard, enabled, reset = (self._reads_time(callback, x) for callback in callbacks)
            clocked = isinstance(own.edge.guard, Clock)
            self.timed[index] = guard is not False or enabled is not False or clocked
            self.needs_params[index] = None in (guard, enabled, reset) and not own.edge.passes

    def trajectory(self, run: Solution) -> Trajectory:
        """`run`, whose leaves are NumPy arrays, as a curve in this space."""
        return trajectory_of(run, edge_ends(self.system, len(run.edge_names)))

    def shortest(
        self, trajectories: tuple[Trajectory, Trajectory], a: Points, b: Points, enough: float
    ) -> np.ndarray:
        """The distance of each pair of points. The search gives up on those within `enough`."""
        fronts = [Front.start(a)], [Front.start(b)]
        best = fronts[0][0].meet(fronts[1][0])
        # Only these pairs need paths through the guards. For others, the logs hold the jumps.
        unlogged = (a.modes != b.modes) | a.on_guard | b.on_guard
        unlogged |= a.ts >= min(trajectory.complete_until for trajectory in trajectories)

        def extend(side: int, new: Iterator[Front]) -> None:
            for front in new:
                fronts[side].append(front)
                others = Front(*map(np.stack, zip(*fronts[1 - side], strict=True)))
                np.minimum(best, front.meet(others).min(0), out=best)

        if self.edges:
            for side, (own, other) in enumerate(((a, b), (b, a))):
                extend(side, self._through_guards(own, other, unlogged, best))
        for side, (trajectory, own) in enumerate(zip(trajectories, (a, b), strict=True)):
            for forward in (True, False):
                if np.any(best > enough):
                    extend(side, self._along_log(trajectory, own, forward, best))
        return best

    def _through_guards(
        self, points: Points, others: Points, wanted: np.ndarray, best: np.ndarray
    ) -> Iterator[Front]:
        """Paths through any edges, which keep the shortest way into each mode (Bellman–Ford)."""
        start = Front.start(points)
        start = start._replace(length=np.where(wanted, start.length, np.inf))
        modes = range(self.ends.max() + 1)
        reached = [
            start._replace(length=np.where(start.modes == mode, start.length, np.inf))
            for mode in modes
        ]
        latest = list(reached)
        while any(np.any(front.length < best) for front in latest):
            earlier = list(reached)
            for index, (source, target) in enumerate(self.ends):
                edge, here = self.edges[index].edge, latest[source]
                # An edge that the state passes through glues only the jumps that a run made.
                closed = edge.target is None or edge.passes or self.needs_params[index]
                if closed or not np.any(here.length < best):
                    continue
                for xs, length in self._cross(self.edges[index], points.ts, here.xs, others.xs):
                    front = Front(xs, 0 * start.modes + target, here.length + length, start.delay)
                    yield front
                    closer = front.length < reached[target].length
                    reached[target] = front._replace(
                        xs=np.where(closer[:, None], xs, reached[target].xs),
                        length=np.minimum(front.length, reached[target].length),
                    )
            latest = [
                new._replace(length=np.where(new.length < old.length, new.length, np.inf))
                for new, old in zip(reached, earlier, strict=True)
            ]

    def _along_log(
        self, trajectory: Trajectory, points: Points, forward: bool, best: np.ndarray
    ) -> Iterator[Front]:
        """Paths through the run's own next events, or back through its last ones."""
        timed = trajectory.jumped[:, : len(self.timed)] @ self.timed
        entries, exits = (
            (trajectory.before, trajectory.after)
            if forward
            else (trajectory.after, trajectory.before)
        )
        front = Front.start(points)
        for count in range(min(MOST_INSTANTS, len(timed))):
            index = points.passed + count if forward else points.passed - 1 - count
            logged = (index >= 0) & (index < len(timed))
            index = np.where(logged, index, 0)
            delay = np.where(timed[index], entries.ts[index] - points.ts, front.delay)
            length = front.meet(Front(entries.xs[index], entries.modes[index], 0 * delay, delay))
            front = Front(
                exits.xs[index], exits.modes[index], np.where(logged, length, np.inf), delay
            )
            if not np.any(front.length < best):
                return
            yield front

    def _cross(
        self, own: EdgeCallbacks, *columns: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        assert isinstance(self.system, HybridSystem)
        count = len(columns[0])
        padded = [column[np.arange(CHUNK) % count].astype(self.dtype) for column in columns]
        results = _cross(own, self.system.domains.get(own.edge.source), *padded)
        return zip(*(np.asarray(rows, float)[:, :count] for rows in results), strict=True)

    def _reads_time(self, callback: Callable[[Time, Vector], object], x: np.ndarray) -> bool | None:
        """Whether a callback reads the time, or None if it needs the missing params."""
        try:
            used = reads(lambda t, x: callback(t, x), x[0], x)
        except (TypeError, ValueError):
            if self.params is None:
                return None
            raise
        return used[0]


@compiled
def _cross(
    own: EdgeCallbacks, domain: Polytope | None, ts: Array, xs: Array, goals: Array
) -> tuple[Float[Array, "2 points n"], Float[Array, "2 points"]]:
    """Two ways through an edge from each state: where they land, and how far they go to the guard.

    One goes along the guard's normal, and the other straight towards the goal. Of a vector of
    guards, they cross the largest that is enabled.
    """

    def cross(t: Time, x: Vector, goal: Vector, straight: Array) -> tuple[Vector, Array]:
        values = own.guard(t, x).ravel()
        i = jnp.argmax(jnp.where(own.enabled(t, x), values, -jnp.inf)).astype(jnp.int32)

        def guard(t: Time, x: Vector) -> Array:
            return at(own.guard(t, x).ravel(), i)

        def newton(_: Array, p: Vector) -> Vector:
            depth, normal = depth_and_normal(guard, t, p)
            direction = jnp.where(straight, goal - x, normal)
            return p - direction * divide(depth, jnp.sum(direction * normal))

        p = lax.fori_loop(0, PROJECTION_STEPS, newton, x)
        value, gradient = jax.value_and_grad(guard, 1)(t, p)
        slack = jnp.finfo(x.dtype).eps ** 0.5 * jnp.max(jnp.abs(x) + jnp.abs(p) + jnp.abs(goal))
        valid = jnp.abs(value) <= slack * jnp.linalg.norm(gradient)
        valid &= at(own.enabled(t, p).ravel(), i)
        if domain is not None:
            valid &= jnp.all(domain(p) <= slack)
        landing = own.reset(t, p, i)
        valid &= jnp.all(jnp.isfinite(landing))
        return jnp.where(valid, landing, 0), jnp.where(valid, jnp.linalg.norm(p - x), jnp.inf)

    each = jax.vmap(jax.vmap(cross, (0, 0, 0, None)), (None, None, None, 0))
    return each(ts, xs, goals, jnp.array([False, True]))
