"""The one simulation that a search runs: a segment of the orbit, with its Jacobian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._jax.arrays import is_traced
from .._jax.compiled import compiled
from .._jax.internals import eval_jaxpr, under_jit
from .._model.layout import Layout
from .._model.outcomes import Result
from .._model.traced import call_user
from .._relaxed.relax import unwarned
from .._simulate.arguments import System, unrelaxed
from .._simulate.run import regular_path
from .._simulate.simulate import simulate
from .._simulate.solution import Solution
from .arrays import Arr, each, library, to_host
from .restarting import resumed, with_open_gaps


class Segment(NamedTuple):
    """A run from `x` and `mode` at time `t`, in steps of `h`."""

    t: Arr
    duration: Arr
    h: Arr
    x: Arr
    mode: Arr


class Shot(NamedTuple):
    """The run of a `segment`, with the derivatives of its end in its start and its duration.

    `partway` is the derivative of an earlier row in the start. `levels` has the values of the
    constraint in each row, and `normals` their gradients at the start.
    """

    segment: Segment
    solution: Solution
    jacobian: Arr
    velocity: Arr
    partway: Arr = None
    levels: Arr = None
    normals: Arr = None

    @property
    def end(self) -> Arr:
        """The last state."""
        return self.solution.xs[..., -1, :]

    def sensitivities(self, whole: tuple[int, ...]) -> Arr:
        """The Jacobians of segments. A symmetry shows in each, and a `whole` entry is one."""
        counters = np.diag(np.isin(np.arange(self.jacobian.shape[-1]), whole))[None]
        return library(self).where(
            counters, 1, library(self).concatenate([self.jacobian, self.partway])
        )

    @property
    def resumed(self) -> Arr:
        """Which of a loop of segments start on a guard, as the one before each ends on it."""
        return library(self).roll(self.solution.on_guard[:, -1], 1)

    @property
    def completed(self) -> Arr:
        """Whether it reached the end of the segment, with finite derivatives."""
        xp = library(self)
        sound = xp.isfinite(self.jacobian).all((-2, -1)) & xp.isfinite(self.velocity).all(-1)
        sound &= xp.isfinite(self.levels[..., 0, :] + self.normals.sum(-1)).all(-1)
        return (self.solution.result == 0) & sound


class Simulator(eqx.Module):
    """Runs segments, with the `options` of `simulate` that they all share.

    A segment usually takes `steps` steps, and may take twice as many. The options of a
    `SwitchedSystem` have its `mode`, which are signs, and its segments are all in mode 0.
    """

    system: System
    options: dict[str, Any]
    constraint: Callable[..., Any] | None
    steps: int = eqx.field(static=True)

    def __call__(self, segment: Segment) -> tuple[Solution, Arr]:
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

    def _level(self, x: Arr) -> Arr:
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
        t, duration, h, x, _ = segment
        x = with_open_gaps(system, options["params"], t, x)
        system = resumed(system, t, x, options["params"])
        if "rtol" in options:  # A segment with half the step asks for a more accurate run.
            share = jnp.where(self.steps * h < 0.55 * duration, 1 / 16, 1).astype(x.dtype)
            given = [name for name in ("rtol", "atol") if name in options]
            options |= {name: share * jnp.asarray(options[name], x.dtype) for name in given}
            options["max_step"] = h * self.steps / 10
        cap = 2 * self.steps + 1
        return simulate(system, x, t0=t, t1=t + duration, h=h, steps=cap, throw=False, **options)


# It is a pytree, with nothing traced but its leaves.
Flow = Callable[[Segment], tuple[Solution, Arr]]


def whole_entries(layout: Layout | None) -> tuple[int, ...]:
    """The entries of the state that hold integers, and so have no derivative."""
    places = () if layout is None else layout.places()
    return tuple(
        i for leaf, at in places if leaf.dtype is not None for i in range(at.start, at.stop)
    )


def strongly_typed(flow: Simulator, dtype: Any) -> Simulator:
    """`flow` with Python floats as arrays, so that either kind finds the same compilation."""

    def convert(leaf: Any) -> Any:
        if type(leaf) is float:
            return np.asarray(leaf, dtype)
        if getattr(leaf, "weak_type", False) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return jax.lax.convert_element_type(leaf, dtype)
        return leaf

    return jax.tree.map(convert, flow)


def explicit(flow: Simulator, segment: Segment) -> tuple[Flow, Shot]:
    """`flow` with the traced values in its callbacks' closures as leaves, and a shot's shapes."""
    arrays, rest = eqx.partition(flow, eqx.is_array)
    first = _shoot if under_jit() or is_traced(arrays) else _shoot_regular
    closed, shapes = jax.make_jaxpr(
        lambda arrays, segment: first(eqx.combine(arrays, rest), segment), return_shape=True
    )(arrays, segment)
    if not is_traced(closed.consts):
        return flow, shapes
    closed, solution = jax.make_jaxpr(lambda segment: flow(segment), return_shape=True)(segment)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(solution)

    def converted(constants: list[Any], segment: Segment) -> tuple[Solution, Arr]:
        return jax.tree.unflatten(structure, eval_jaxpr(jaxpr, constants, *segment))

    return jax.tree_util.Partial(converted, list(closed.consts)), shapes


def shot_of(flow: Flow, segment: Segment) -> Shot:
    """Runs `segment`, and differentiates it."""

    def ends(x: Arr, duration: Arr) -> tuple[Any, Any]:
        solution, levels = flow(segment._replace(x=x, duration=duration))
        return (solution.xs[-1], solution.xs[len(levels) // 5], levels[0]), (solution, levels)

    (end, earlier, level), (solution, levels) = jax.jacfwd(ends, (0, 1), has_aux=True)(
        segment.x, segment.duration
    )
    return Shot(segment, solution, end[0], end[1], earlier[0], levels, level[0])


_shoot = compiled(shot_of)


@compiled
def _shoot_regular(flow: Flow, segment: Segment) -> Shot:
    with regular_path():
        return shot_of(flow, segment)


def shoot(flow: Flow, segments: Segment) -> Shot:
    """Runs each of `segments`. The code for sliding and rest is compiled once a run needs it."""

    def one(segment: Segment) -> Shot:
        if not is_traced(flow, segment) and isinstance(flow, Simulator):
            shot = to_host(_shoot_regular(flow, segment))
            if shot.solution.result != Result.MAX_ACTIVE:
                return shot
        return to_host(_shoot(flow, segment))

    return each(one, segments)
