"""The one simulation that a search runs: a segment of the orbit, with its Jacobian."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.arrays import is_traced
from .._jax.compiled import compiled
from .._jax.internals import eval_jaxpr, under_jit
from .._jax.tree import Tree, static
from .._model.layout import Layout
from .._model.outcomes import MOST_ACTIVE
from .._model.traced import call_user
from .._relaxed.relax import unwarned
from .._shooting.driver import Numeric, Programs, Steps
from .._shooting.joining import stacked, take
from .._shooting.packing import Packed
from .._simulate.arguments import System, unrelaxed
from .._simulate.escalation import ALL_AT_ONCE, AS_NEEDED, Actives, allowing, as_needed
from .._simulate.simulate import simulate
from .._simulate.solution import Solution
from .restarting import admissible, resumed

T = TypeVar("T")

# A segment with under this share of the usual step is one with half of it.
HALVED = 0.55


def finite(values: Numeric, instead: float = 0) -> np.ndarray:
    """`values`, with `instead` where they are not finite, as after a run that failed."""
    return np.where(np.isfinite(values), values, instead)


class Segment(NamedTuple):
    """A run from `x` and `mode` at time `t`, in steps of `h`.

    The symmetry, if there is one, is applied to its end so many `turns`.
    """

    t: Numeric
    duration: Numeric
    h: Numeric
    x: Numeric
    mode: Numeric
    turns: Numeric

    @staticmethod
    def blank(x: Numeric) -> "Segment":
        """One with the types that all have, for a state like `x`."""
        one, zero = np.ones((), x.dtype), np.zeros((), np.int32)
        return Segment(one, one, one, np.ones(x.shape, x.dtype), zero, zero)


class Images(NamedTuple):
    """The rows of a run, and the states at its events, after the `turns` of its segment.

    `once` has the rows after a single turn.
    """

    xs: Numeric
    before: Numeric
    after: Numeric
    once: Numeric


class Run(NamedTuple):
    """The `solution` of a segment, and its `end` after the symmetry.

    `levels` has the values of the constraint in each row. Without a symmetry there are no `images`.
    """

    solution: Solution
    end: Array
    levels: Array
    images: Images | None


class Variation(NamedTuple):
    """How the system changes with each of the `parameters` that a branch varies.

    `slopes` has those of some leaves of `params`, by their number, with a last axis for the
    parameters. A forcing's period changes by the share `stretch`, about the time `t0`.
    """

    slopes: dict[int, np.ndarray]
    stretch: Numeric | None
    t0: Numeric
    parameters: int


class Shot(NamedTuple):
    """The run of a `segment`, with the derivatives of its end in its start and its duration.

    `partway` is the derivative of an earlier row in the start, and `normals` are the gradients of
    the constraint there. `columns` are the derivatives of the end and of that constraint in the
    parameters of a `Variation`. The kernel allowed so many `active` guards. See also `Run`.
    """

    segment: Segment
    solution: Solution
    end: Numeric
    jacobian: Numeric
    velocity: Numeric
    partway: Numeric = np.zeros(0)
    levels: Numeric = np.zeros(0)
    normals: Numeric = np.zeros(0)
    images: Images | None = None
    columns: tuple[Numeric, Numeric] | None = None
    active: Numeric = np.zeros((), np.int32)

    def sensitivities(self, whole: tuple[int, ...]) -> np.ndarray:
        """The Jacobians of stacked segments to their ends and partway, which show any symmetry.

        The `whole` entries hold integers and have no derivative. They get one of 1, since a counter
        drifts as a position does.
        """
        counters = np.diag(np.isin(np.arange(self.jacobian.shape[-1]), whole))[None]
        return np.where(counters, 1, np.concatenate([self.jacobian, self.partway]))

    @property
    def resumed(self) -> np.ndarray:
        """Which of a loop of segments start on a guard, as the one before each ends on it."""
        return np.roll(self.solution.on_guard[:, -1], 1)

    @property
    def completed(self) -> np.ndarray:
        """Whether it reached the end of the segment, with finite derivatives."""
        sound = np.isfinite(self.jacobian).all((-2, -1)) & np.isfinite(self.velocity).all(-1)
        sound &= np.isfinite(self.levels[..., 0, :] + self.normals.sum(-1)).all(-1)
        return sound & np.equal(self.solution.result, 0)


class Simulator(Tree):
    """Runs segments, with the `options` of `simulate` that they all share.

    A segment usually takes `steps` steps, and may take twice as many. The options of a
    `SwitchedSystem` have its `mode`, which are signs, and its segments are all in mode 0.
    """

    system: System
    options: dict[str, PyTree]
    constraint: Callable[..., ArrayLike] | None
    symmetry: Callable[[PyTree], PyTree] | None
    steps: int = static()
    variation: Variation | None = None
    most_turns: int | None = static(default=None)  # Reverse mode needs such a bound.

    def __call__(self, segment: Segment) -> Run:
        if whole := whole_entries(self._layout):
            x, mask = segment.x, np.isin(np.arange(len(segment.x)), whole)
            segment = segment._replace(x=jnp.where(mask, jax.lax.stop_gradient(x).round(), x))
        solution = self._run(segment)
        later = jax.vmap(self._level)(jax.lax.stop_gradient(solution.xs[1:]))
        levels, end = jnp.concatenate([self._level(segment.x)[None], later]), solution.xs[-1]
        if self.symmetry is None:
            return Run(solution, end, levels, None)

        def turned(x: Array) -> Array:
            def turn(k: Array, x: Array) -> Array:
                return jnp.where(k.astype(jnp.int32) < segment.turns, self._image(x), x)

            return jax.lax.fori_loop(0, self.most_turns or segment.turns, turn, x)

        events = solution.events
        states = jax.lax.stop_gradient((solution.xs, events.before, events.after))
        images = Images(*map(jax.vmap(turned), states), jax.vmap(self._image)(states[0]))  # type: ignore[call-arg]
        return Run(solution, turned(end), levels, images)

    def varied(self, segment: Segment, change: Array) -> Run:
        """The run after a small `change` of the parameters of the `variation`."""
        assert self.variation is not None
        slopes, stretch, t0, _ = self.variation
        leaves, structure = jax.tree.flatten(self.options["params"])
        for number, slope in slopes.items():
            leaves[number] += (slope @ change).astype(leaves[number].dtype)
        if stretch is not None:
            t, duration, share = segment.t, segment.duration, stretch @ change
            segment = segment._replace(t=t + share * (t - t0), duration=duration + share * duration)
        options = self.options | {"params": jax.tree.unflatten(structure, leaves)}
        return dataclasses.replace(self, options=options)(segment)

    @property
    def _layout(self) -> Layout | None:
        return unrelaxed(self.system)._layout

    def _level(self, x: Numeric) -> Numeric:
        if self.constraint is None:
            return x[:0]
        state, params = x if self._layout is None else self._layout.tree(x), self.options["params"]
        value = jnp.asarray(call_user("constraint", self.constraint, x=state, p=params))
        if value.dtype.kind != "f" or not 0 < value.size < len(x):
            raise ValueError(
                f"constraint must return real numbers, fewer than the {len(x)} states, but "
                f"returned {value.dtype} of shape {value.shape}."
            )
        return value.astype(x.dtype).ravel()

    def _image(self, x: Array) -> Array:
        assert self.symmetry is not None
        layout = self._layout or Layout.of(x)
        image = call_user("symmetry", self.symmetry, x=layout.tree(x))
        return layout.result("symmetry", image, x, rate=False)[0]

    def _run(self, segment: Segment) -> Solution:
        system, options = unwarned(self.system), {"mode": segment.mode, **self.options}
        t, duration, h, x = map(jnp.asarray, segment[:4])
        x = admissible(system, options["params"], t, x)
        system = resumed(system, t, x, options["params"])
        if "rtol" in options:  # A segment with half the step asks for a more accurate run.
            share = jnp.where(self.steps * h < HALVED * duration, 1 / 16, 1).astype(x.dtype)
            given = [name for name in ("rtol", "atol") if name in options]
            options |= {name: share * jnp.asarray(options[name], x.dtype) for name in given}
            options["max_step"] = h * self.steps / 10
        cap = 2 * self.steps + 1
        return simulate(system, x, t0=t, t1=t + duration, h=h, steps=cap, throw=False, **options)


# A `Simulator`, or what `explicit` makes of one: a tree in which only the leaves are traced.
Flow: TypeAlias = Callable[[Segment], Run]


def whole_entries(layout: Layout | None) -> tuple[int, ...]:
    """The entries of the state that hold integers, and so have no derivative."""
    places = () if layout is None else layout.places()
    return tuple(
        i for leaf, at in places if leaf.dtype is not None for i in range(at.start, at.stop)
    )


def strongly_typed(tree: T, dtype: np.dtype) -> T:
    """`tree` with Python floats as arrays, so that either kind finds the same compilation."""

    def convert(leaf: PyTree) -> PyTree:
        if type(leaf) is float:
            return np.asarray(leaf, dtype)
        if getattr(leaf, "weak_type", False) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return jax.lax.convert_element_type(leaf, dtype)
        return leaf

    return jax.tree.map(convert, tree)


def explicit(flow: Flow, segment: Segment) -> Flow:
    """`flow` with the traced values in its callbacks' closures as leaves."""
    arrays, rest = eqx.partition(flow, eqx.is_array)
    # Closures show only in a trace. This one is of the program that the search will run first.
    first = ALL_AT_ONCE if under_jit() or is_traced(arrays) else AS_NEEDED[:1]
    shot = jax.make_jaxpr(lambda own, at: _shoot(eqx.combine(own, rest), at, first))
    closed = shot(arrays, segment)
    if not is_traced(closed.consts):
        return flow
    closed, solution = jax.make_jaxpr(lambda segment: flow(segment), return_shape=True)(segment)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(solution)

    def converted(constants: list[Array], segment: Segment) -> Run:
        return jax.tree.unflatten(structure, eval_jaxpr(jaxpr, constants, *segment))

    return jax.tree_util.Partial(converted, list(closed.consts))


def shot_of(flow: Flow, segment: Segment) -> Shot:
    """Runs `segment`, and differentiates it."""

    def ends(x: Array, duration: Array, change: Array) -> tuple[tuple[Array, ...], Run]:
        own = segment._replace(x=x, duration=duration)
        run = flow.varied(own, change) if isinstance(flow, Simulator) and count else flow(own)
        return (run.end, run.solution.xs[len(run.levels) // 5], run.levels[0]), run

    variation = flow.variation if isinstance(flow, Simulator) else None
    count = 0 if variation is None else variation.parameters
    inputs = segment.x, segment.duration, jnp.zeros(count, segment.x.dtype)
    (end, earlier, level), run = jax.jacfwd(ends, (0, 1, 2), has_aux=True)(*inputs)
    return Shot(
        segment=segment,
        solution=run.solution,
        end=run.end,
        jacobian=end[0],
        velocity=end[1],
        partway=earlier[0],
        levels=run.levels,
        normals=level[0],
        images=run.images,
        columns=(end[2], level[2]) if count else None,
    )


@compiled
def _shoot(flow: Flow, segment: Segment, actives: Actives) -> tuple[Array, Packed[Shot]]:
    with allowing(actives):
        shot = shot_of(flow, segment)
    return shot.solution.result, Packed.of(shot._replace(active=jnp.int32(actives[-1])))


def can_wait(flow: Flow) -> bool:
    """Whether the code for sliding and rest can wait until a run needs it, as outside `jit`."""
    return isinstance(flow, Simulator) and not under_jit()


def programs_of(flow: Flow) -> Programs:
    """Answers `shoot`."""
    if can_wait(flow):
        return eager_programs(flow)
    return lambda name, segment: _shoot(flow, segment, ALL_AT_ONCE)[1]


def eager_programs(flow: Flow, most: int = MOST_ACTIVE) -> Programs:
    """The same where nothing is traced, with no kernel for more than the `most` active guards."""
    return lambda name, segment: as_needed(functools.partial(_shoot, flow, segment), most)


def shoot(segment: Segment) -> Steps[Shot]:
    """Asks for the run of one segment."""
    return (yield "shoot", _typed(segment)).opened()


def shoot_each(segments: Segment) -> Steps[Shot]:
    """Asks for the run of each of the stacked `segments`."""
    shots: list[Packed[Shot]] = []
    for k in range(len(segments.t)):
        shots.append((yield "shoot", _typed(take(segments, k))))
    return stacked(shots).opened()


def _typed(segment: Segment) -> Segment:
    """`segment` with the types of a blank one, since others would be compiled again."""
    t, duration, h, x = (np.asarray(value, segment.x.dtype) for value in segment[:4])
    return Segment(t, duration, h, x, *(np.asarray(value, np.int32) for value in segment[4:]))
