"""The one simulation that a search runs: a segment of the orbit, with its Jacobian."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.arrays import is_traced
from .._jax.compiled import compiled
from .._jax.internals import eval_jaxpr, under_jit
from .._model.layout import Layout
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

# A segment with under this share of the usual step is one with half of it.
HALVED = 0.55


def finite(values: Numeric, instead: float = 0) -> np.ndarray:
    """`values`, with `instead` where they are not finite, as after a run that failed."""
    return np.where(np.isfinite(values), values, instead)


class Segment(NamedTuple):
    """A run from `x` and `mode` at time `t`, in steps of `h`."""

    t: Numeric
    duration: Numeric
    h: Numeric
    x: Numeric
    mode: Numeric

    @staticmethod
    def blank(x: Numeric) -> "Segment":
        """One with the types that all have, for a state like `x`."""
        one = np.ones((), x.dtype)
        return Segment(one, one, one, np.ones(x.shape, x.dtype), np.zeros((), np.int32))


class Shot(NamedTuple):
    """The run of a `segment`, with the derivatives of its end in its start and its duration.

    `partway` is the derivative of an earlier row in the start. `levels` has the values of the
    constraint in each row, and `normals` their gradients at the start.
    """

    segment: Segment
    solution: Solution
    jacobian: Numeric
    velocity: Numeric
    partway: Numeric = np.zeros(0)
    levels: Numeric = np.zeros(0)
    normals: Numeric = np.zeros(0)

    @property
    def end(self) -> Numeric:
        """The last state."""
        return self.solution.xs[..., -1, :]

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


class Simulator(eqx.Module):
    """Runs segments, with the `options` of `simulate` that they all share.

    A segment usually takes `steps` steps, and may take twice as many. The options of a
    `SwitchedSystem` have its `mode`, which are signs, and its segments are all in mode 0.
    """

    system: System
    options: dict[str, PyTree]
    constraint: Callable[..., ArrayLike] | None
    steps: int = eqx.field(static=True)

    def __call__(self, segment: Segment) -> tuple[Solution, Array]:
        """The run, and the constraint in each of its rows."""
        if whole := whole_entries(self._layout):
            x, mask = segment.x, np.isin(np.arange(len(segment.x)), whole)
            segment = segment._replace(x=jnp.where(mask, jax.lax.stop_gradient(x).round(), x))
        solution = self._run(segment)
        later = jax.vmap(self._level)(jax.lax.stop_gradient(solution.xs[1:]))
        return solution, jnp.concatenate([self._level(segment.x)[None], later])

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

    def _run(self, segment: Segment) -> Solution:
        system, options = unwarned(self.system), {"mode": segment.mode, **self.options}
        t, duration, h, x, _ = map(jnp.asarray, segment)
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
Flow: TypeAlias = Callable[[Segment], tuple[Solution, Array]]


def whole_entries(layout: Layout | None) -> tuple[int, ...]:
    """The entries of the state that hold integers, and so have no derivative."""
    places = () if layout is None else layout.places()
    return tuple(
        i for leaf, at in places if leaf.dtype is not None for i in range(at.start, at.stop)
    )


def strongly_typed(flow: Simulator, dtype: np.dtype) -> Simulator:
    """`flow` with Python floats as arrays, so that either kind finds the same compilation."""

    def convert(leaf: PyTree) -> PyTree:
        if type(leaf) is float:
            return np.asarray(leaf, dtype)
        if getattr(leaf, "weak_type", False) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return jax.lax.convert_element_type(leaf, dtype)
        return leaf

    return jax.tree.map(convert, flow)


def explicit(flow: Simulator, segment: Segment) -> Flow:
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

    def converted(constants: list[Array], segment: Segment) -> tuple[Solution, Array]:
        return jax.tree.unflatten(structure, eval_jaxpr(jaxpr, constants, *segment))

    return jax.tree_util.Partial(converted, list(closed.consts))


def shot_of(flow: Flow, segment: Segment) -> Shot:
    """Runs `segment`, and differentiates it."""

    def ends(x: Array, duration: Array) -> tuple[tuple[Array, ...], tuple[Solution, Array]]:
        solution, levels = flow(segment._replace(x=x, duration=duration))
        return (solution.xs[-1], solution.xs[len(levels) // 5], levels[0]), (solution, levels)

    (end, earlier, level), (solution, levels) = jax.jacfwd(ends, (0, 1), has_aux=True)(
        segment.x, segment.duration
    )
    return Shot(segment, solution, end[0], end[1], earlier[0], levels, level[0])


@compiled
def _shoot(flow: Flow, segment: Segment, actives: Actives) -> tuple[Array, Packed[Shot]]:
    with allowing(actives):
        shot = shot_of(flow, segment)
    return shot.solution.result, Packed.of(shot)


def can_wait(flow: Flow) -> bool:
    """Whether the code for sliding and rest can wait until a run needs it, as outside `jit`."""
    return isinstance(flow, Simulator) and not under_jit()


def programs_of(flow: Flow) -> Programs:
    """Answers `shoot`."""
    waits = can_wait(flow)

    def answer(name: str, segment: Segment) -> Packed[Shot]:
        attempt = functools.partial(_shoot, flow, segment)
        return as_needed(attempt) if waits else attempt(ALL_AT_ONCE)[1]

    return answer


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
    return Segment(t, duration, h, x, np.asarray(segment.mode, np.int32))
