"""The relaxation of the jumps in a field's code. Each lies in the middle of a strip."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._jax.arrays import at, first, only
from .._jax.tree import Tree, static
from .._model.execution import Entry, Execution, Point
from .._model.geometry import linearise
from .._model.linalg import divide, matvec
from .._model.model import Index, Mode, Model, Time, Vector, choose
from .._model.outcomes import EventKind
from .._model.switches.lifted import Lifted, Sides, Switching, crossed
from .._model.switches.search import steps_in_tables
from .._model.switches.sites import HELD
from .._model.switches.table import across, table
from .._model.tolerances import or_zero
from .depth import Gauge, Scalar, depth_of, steepness
from .scheme import Scheme
from .transition import Transition


def _gauges(lifted: Lifted, sides: Sides, t: Time, x: Vector, *rest: Any) -> Gauge:
    values, in_t, in_x = linearise(lambda t, x: lifted.guards(sides, t, x, *rest), t, x)
    in_t, in_x = or_zero(in_t), or_zero(in_x)
    slopes = jax.vmap(steepness)(in_t, in_x)
    return Gauge(depth_of(values, slopes), divide(in_x, slopes[:, None]), divide(in_t, slopes))


class Blend(Tree):
    """The field f + Σᵢ wᵢ (fᵢ − f), where fᵢ is across jump i, and wᵢ = φ(½ − distance / ε).

    The two nearest jumps are blended bilinearly, so that one may be nested in the other.
    """

    lifted: Lifted
    phi: Transition
    eps: Scalar
    size: int = static()

    def __call__(self, t: Time, x: Vector, *rest: Any) -> Vector:
        lifted, facts = self.lifted, self.lifted.switching.facts
        sides = lifted.jumps(t, x, *rest)
        sides = jnp.where(facts["sign"], jnp.sign(sides), sides)
        depths = _gauges(lifted, sides, t, x, *rest).depth
        if lifted.switching.nested:  # Inside a strip, the jumps of both its branches count.
            held = jnp.where(facts["sign"] & (depths > -self.eps / 2), HELD * sides, sides)
            depths = _gauges(lifted, held, t, x, *rest).depth
        weights = jax.vmap(self.phi)(0.5 + depths / self.eps)
        nearest = first(weights == jnp.max(weights))
        others = jnp.where(only(nearest, len(sides)), -1, weights)
        second = first(others == jnp.max(others))
        both = at(weights, nearest) * jnp.maximum(at(others, second), 0)
        weights -= jnp.where(only(nearest, len(sides)) | only(second, len(sides)), both, 0)

        corners = jax.vmap(lambda i: crossed(sides, i, facts))(
            jnp.arange(len(sides), dtype=jnp.int32)
        )
        far = jnp.where(at(corners, second) != sides, at(corners, second), at(corners, nearest))
        corners = jnp.concatenate([corners, jnp.stack([far, sides])])
        weights = jnp.append(weights, jnp.stack([both, 1 - both - jnp.sum(weights)]))

        def add(total: Vector, corner: tuple[Sides, Scalar]) -> tuple[Vector, None]:
            sides, weight = corner
            return lax.cond(
                weight != 0, lambda: total + weight * lifted(sides, t, x, *rest), lambda: total
            ), None

        return lax.scan(add, jnp.zeros_like(x), (corners, weights))[0]


def blended(model: Model, phi: Transition, eps: Scalar) -> Model:
    """An `unguarded` model with its jumps blended, and no switch left to watch."""
    fields: Any = tuple(
        Blend(lifted, phi, eps, 3 * field.size)
        if lifted and lifted.switching.facts["jump"].any()
        else field
        for field, lifted in zip(model.fields, model.lifted, strict=True)
    )
    return replace(model, fields=fields, lifted=(None,) * len(fields))


def unguarded(model: Model) -> Model:
    """`model` with the switches of its guards, resets and tables left as they are written.

    Nearly every table is continuous, and needs no strip. One that has a step is a doubt.
    """
    edges = tuple(replace(edge, lifted=None, lifted_reset=None) for edge in model.edges)
    surfaces = model.surfaces and replace(model.surfaces, lifted=None)
    fields, caveats = list(model.lifted), model.caveats
    for mode, (field, lifted) in enumerate(zip(model.fields, model.lifted, strict=True)):
        if lifted is None or not any(site.tentative for site in lifted.switching.sites):
            continue
        graph, sites = lifted.switching.graph, lifted.switching.sites
        for note in steps_in_tables(graph, sites):
            caveats = caveats.with_suspect(note, mode, field)
        kinks = [replace(own, jump=False, holds=False) if own.tentative else own for own in sites]
        fields[mode] = replace(lifted, switching=Switching(graph, kinks))
    return replace(model, edges=edges, surfaces=surfaces, lifted=tuple(fields), caveats=caveats)


class _Observation(Tree):
    """A relaxed state, its last side outside each strip, and its depth past that side."""

    inner: Any
    t: Time
    mode: Mode
    depths: Float[Array, " switches"]
    piece: Index
    demand: Scalar
    result: Index
    failed_edge: Index
    second_edge: Index


class Observed(Execution):
    """Runs `scheme`, logs each passage through a jump's strip, and notes the step it needs."""

    scheme: Scheme
    model: Model  # As written, with no switches in its guards.

    @staticmethod
    def if_needed(execution: Execution, model: Model) -> Execution:
        """`execution`, observed if it is a relaxed one and the fields of `model` have jumps."""
        if isinstance(execution, Scheme) and table(model, "jump").any():
            return Observed(execution, model)
        return execution

    @property
    def codes(self) -> int:
        return self.scheme.codes

    def start(self, t: Time, x: Vector, mode: Mode) -> _Observation:
        inner, count, none = self.scheme.start(t, x, mode), self.model.switches, jnp.int32(-1)
        mode, far = (
            mode._replace(sides=jnp.zeros(count, jnp.int32)),
            jnp.full(count, -jnp.inf, x.dtype),
        )
        return _Observation(
            inner, t, mode, far, jnp.int32(0), 0 * lax.stop_gradient(t), inner.result, none, none
        )

    def memory(self, state: _Observation) -> PyTree:
        return self.scheme.memory(state.inner)

    def resumed(
        self, fresh: _Observation, memory: PyTree, moved: Bool[Array, ""], new_run: bool
    ) -> _Observation:
        return replace(fresh, inner=self.scheme.resumed(fresh.inner, memory, moved, new_run))

    def point(self, state: _Observation) -> Point:
        return self._marked(self.scheme.point(state.inner), state.depths)

    def sample(self, state: _Observation, t: Time, piece: Index, order: int) -> Point:
        point = self.scheme.sample(state.inner, t, piece, order)
        return self._marked(point, self._look(point, 0 * state.mode.sides, piece)[1])

    def advance(
        self, state: _Observation, target: Time, piece: Index, order: int, early: Any
    ) -> tuple[_Observation, Entry, Bool[Array, ""]]:
        due, here = state.depths >= self.scheme.eps / 2, self.scheme.point(state.inner)

        def log() -> tuple[Any, Sides, Entry, Array]:
            number = len(self.model.owners) + self.model.signs + first(due)
            discrete = jnp.zeros((2, self.codes), jnp.int32).at[:, 0].set(here.mode)
            entry = Entry(here.t, jnp.int32(EventKind.JUMP), number, here.x, here.x, discrete)
            return state.inner, across(self.model, state.mode, first(due)), entry, jnp.array(False)

        def advance() -> tuple[Any, Sides, Entry, Array]:
            sides = lax.cond(
                jnp.all(state.mode.sides == 0),
                lambda: self._look(here, state.mode.sides, piece)[0],
                lambda: state.mode.sides,
            )
            inner, entry, arrived = self.scheme.advance(state.inner, target, piece, order, early)
            return (
                inner,
                jnp.where((entry.kind >= 0) & (self.model.signs == 0), 0, sides),
                entry,
                arrived,
            )

        inner, sides, entry, arrived = lax.cond(jnp.any(due), log, advance)
        there = self.scheme.point(inner)
        sides, depths, demand = self._look(there, sides, piece)
        mode = state.mode._replace(number=there.mode, sides=sides)
        codes = inner.result, inner.failed_edge, inner.second_edge
        after = _Observation(
            inner, inner.t, mode, depths, piece, jnp.fmax(state.demand, demand), *codes
        )
        return after, entry, arrived & ~jnp.any(depths >= self.scheme.eps / 2)

    def jump(self, state: _Observation, guard: Index, tick: Index) -> tuple[_Observation, Entry]:
        inner, entry = self.scheme.jump(state.inner, guard, tick)
        mode = state.mode._replace(number=inner.mode, sides=0 * state.mode.sides)
        codes = {"result": inner.result, "failed_edge": inner.failed_edge}
        return replace(state, inner=inner, mode=mode, **codes), entry

    def stats(self, state: _Observation) -> dict[str, Any]:
        return self.scheme.stats(
            replace(state.inner, demand=jnp.fmax(state.inner.demand, state.demand))
        )

    def after_step(self, before: Any, after: Any, piece: Index) -> Any:
        """For a caller that runs the bare scheme: its state `after` a step from `before`, with the
        demand of the jumps in that step.
        """
        start, end = self.scheme.point(before), self.scheme.point(after)
        sides = self._look(start, jnp.zeros(self.model.switches, jnp.int32), piece)[0]
        if not self.model.signs:  # A reset can pass a jump without crossing its strip.
            sides = jnp.where((after.jumped != before.jumped) | (end.mode != start.mode), 0, sides)
        return replace(after, demand=jnp.fmax(after.demand, self._look(end, sides, piece)[2]))

    def _marked(self, point: Point, depths: Array) -> Point:
        return replace(
            point, on_guard=point.on_guard | jnp.any(jnp.abs(depths) < self.scheme.eps / 2)
        )

    def _look(self, point: Point, sides: Sides, piece: Index) -> tuple[Sides, Array, Scalar]:
        """`sides`, read where they are 0; the depths past them; and the demand of the deepest."""
        frozen, point = lax.stop_gradient((self, point))
        args = (point.t, point.x, piece, point.x[:0] if point.signs is None else point.signs)
        eps, count = frozen.scheme.eps, len(sides)

        def look(lifted: Lifted | None) -> tuple[Sides, Array, Scalar]:
            nowhere = jnp.full(count, -jnp.inf, eps.dtype)
            if lifted is None:
                return 0 * sides, nowhere, 0 * eps
            own, facts = sides[: lifted.count], lifted.switching.facts
            # A switch in a branch that is not taken follows the state in silence.
            own = jnp.where(
                (own == 0) | (lifted.guards(own, *args) == -1), lifted.jumps(*args), own
            )
            gauges = _gauges(lifted, own, *args)
            deepest = first(gauges.depth == jnp.max(gauges.depth))

            def demand() -> Scalar:
                fields = jax.vmap(lambda s: lifted(s, *args))(
                    jnp.stack([own, crossed(own, deepest, facts)])
                )
                near, far = at(gauges.drift, deepest) + matvec(fields, at(gauges.normal, deepest))
                return frozen.scheme.demand(near, far, 0 * near)

            needed = lax.cond(jnp.max(gauges.depth) > -eps / 2, demand, lambda: 0 * eps)
            return (
                jnp.pad(own, (0, count - len(own))),
                nowhere.at[: len(own)].set(gauges.depth),
                needed,
            )

        return choose(
            point.mode, [lambda lifted=lifted: look(lifted) for lifted in frozen.model.lifted]
        )
