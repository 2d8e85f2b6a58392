"""`stepper`: an execution as a pure pair of `init` and `step`."""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .._jax.arrays import is_traced, select
from .._jax.compiled import compiled
from .._jax.internals import known_values
from .._jax.loop import Loop, run
from .._jax.tree import static
from .._model.caveats import Suspicion
from .._model.execution import Execution, Point
from .._model.layout import Layout, Leaf
from .._model.model import Index, Time, Vector
from .._model.outcomes import Result
from .._model.systems import described
from .._model.traced import are_pure
from .._relaxed.relax import Relaxed
from .._relaxed.scheme import Scheme
from .._relaxed.switches import Observed
from .._solvers.integrator import Integrator, recomputed
from .._solvers.tableaus import RK4
from . import arguments
from .arguments import System
from .assembly import with_doubts_of_model
from .doubts import doubts_of, report_doubts
from .driver import fail
from .escalation import ALL_AT_ONCE, first_that_suffices
from .lowering import first_mode, first_violation, lowered
from .record import Flags, Record
from .relaxed_step import BRANCH, relaxed_step
from .solution import Stats
from .state import StepperState, fitted, require_same_system, resumed, state_at, with_tree
from .states import flattened, with_layout
from .timetable import Ticks, Timetable

# The iterations in one step. A relaxed step splits at most four times for each guard, and each
# split takes five iterations. The rest is for chains of jumps.
LIMIT_ITERATIONS = 100_000
RELAXED_ITERATIONS, RELAXED_ITERATIONS_PER_GUARD = 120, 24


class Stepper(eqx.Module):
    """A system with a step `h`, made by `stepper`. It is a tree, so it can be traced.

    Its fields `system`, `h`, `params`, `integrator` and `warn` are the arguments of `stepper`.
    """

    system: System
    h: Any
    params: PyTree
    integrator: Integrator
    warn: bool = eqx.field(static=True, default=True)

    def init(self, x0: PyTree, t0: ArrayLike = 0.0, mode: Any = None) -> StepperState:
        """The state before the first step. The arguments are those of `simulate`."""
        (_, x0, layout), t0 = flattened(self.system, x0, self.params), arguments.scalar("t0", t0)
        arguments.require(is_traced(t0) or math.isfinite(t0), "times", f"t0 = {t0}")
        arguments.require_width(self.system, x0)
        mode = arguments.starting_mode(arguments.unrelaxed(self.system), mode)
        return _init(self, x0, t0, mode, layout)

    def step(self, state: StepperState, u: PyTree = None) -> StepperState:
        """The state one step later, with `u` held. One that has ended or failed stays as it is."""
        if not isinstance(state, StepperState):
            raise TypeError(f"state must come from init or step, but is a {type(state).__name__}.")
        layout = state._layout or Layout.of(np.broadcast_to(0.0, state._place.shape[-1] - 2))
        for leaf, value in zip(layout.leaves, layout.matched("state.x", state.x), strict=True):
            if jnp.shape(value) != leaf.shape or state._t0.ndim:
                raise ValueError(
                    f"{'.'.join(('state.x', *leaf.path))} has shape {jnp.shape(value)}, but must "
                    f"have shape {leaf.shape}. For a batch, use vmap."
                )
        after, news, of_code, stats = _step(self, state, u)
        if isinstance(self.system, Relaxed):
            # A doubt about the code can be told while it is traced, so the step needs no callback.
            early = {
                k: np.array(True) for k in of_code if k in news and known_values(news[k]) is None
            }
            if early:
                blank = jax.tree.map(lambda leaf: np.full((), -1, leaf.dtype), stats)
                report_doubts(None, early, replace(blank, doubts=None))
                news = {kind: flag for kind, flag in news.items() if kind not in early}
        x = report_doubts(after.x, news, stats, witness=after.x)
        return after if x is after.x else replace(after, x=x)


def stepper(
    system: System,
    *,
    h: ArrayLike,
    params: PyTree = None,
    integrator: Integrator = RK4(),  # noqa: B008
    warn: bool = True,
) -> Stepper:
    """The execution of `system` one step of `h` at a time, for loops of your own.

    A `lax.scan` of its `step` equals `simulate`. For a relaxed system it holds only JAX's own
    operations. It raises no failure: read `result`.

    It warns of the same doubts as `simulate`, each once, at the step in which it arises. That takes
    a call of the host in a branch of a limit step, and in the derivative of any step. With
    `warn=False` there is no such call, and the doubts are only kept in the state's `doubts`.

    Returns:
        A `Stepper`, whose `init(x0, t0=0.0, mode=None)` and `step(state, u=None)` are pure.

    Example:
        >>> pushed = hx.stepper(hx.HybridSystem({"free": lambda t, x, u, p: u - x}), h=0.1)
        >>> round(float(pushed.step(pushed.init(0.0), u=jnp.ones(1)).x[0]), 4)
        0.0952
    """
    arguments.unrelaxed(system := described(system))
    integrator = arguments.integrator_or_default(integrator, False, None)
    h = arguments.scalar("h", h)
    arguments.require(is_traced(h) or 0 < h < math.inf, "h", f"h = {h}")
    return Stepper(system, h, params, integrator, bool(warn))


class _Carry(NamedTuple):
    state: Any
    ticks: Ticks
    left: Index  # The iterations left, or −1 on arrival.


class OneStep(Loop):
    """Advances `state` to `target`."""

    execution: Execution
    timetable: Timetable
    state: Any
    ticks: Ticks
    target: Time
    piece: Index  # Each step has a control of its own.
    iterations: int = static()

    @property
    def is_pure(self) -> bool:
        return are_pure(self)

    def start(self) -> _Carry:
        return _Carry(self.state, self.ticks, jnp.int32(self.iterations))

    def buffers(self) -> tuple[()]:
        return ()

    def running(self, carry: _Carry) -> Bool[Array, ""]:
        return (carry.left > 0) & (carry.state.result == Result.SUCCESS)

    def step(self, carry: _Carry, order: int) -> tuple[_Carry, tuple[()]]:
        state, ticks, *_, arrived = self.timetable.advance(
            self.execution, *carry[:2], self.target, self.piece, order, jnp.array(False)
        )
        return _Carry(state, ticks, jnp.where(arrived, -1, carry.left - 1)), ()

    def finish(self, carry: _Carry) -> tuple[Any, Ticks]:
        state = carry.state
        stalled = (carry.left == 0) & (state.result == Result.SUCCESS)
        return fail(state, stalled, Result.ENDLESS_JUMPS, state.failed_edge), carry.ticks


@compiled
def _init(
    stepper: Stepper, x0: Vector, t0: Any, mode: Array, layout: Layout | None
) -> StepperState:
    x0 = jnp.asarray(x0, x0.dtype)
    t0, h = (jnp.asarray(value).astype(x0.dtype) for value in (t0, stepper.h))
    # The fields wait for `step`, which knows the shape of u.
    system = _without_fields(with_layout(stepper.system, layout) if layout else stepper.system)
    model, (execution, *_) = lowered(
        system, x0, stepper.params, None, stepper.integrator, h, None, ALL_AT_ONCE[1:]
    )
    inner, timetable = execution.start(t0, x0, first_mode(model, mode)), Timetable.of(model)
    holds = {"times": jnp.isfinite(t0), "h": jnp.isfinite(h) & (h > 0), "resolution": t0 + h > t0}
    invalid = first_violation(system, model, x0, mode, clock=timetable.valid(t0), **holds)
    inner = fail(inner, invalid >= 0, Result.INVALID_INPUT, invalid)
    remembered = execution.memory(inner), timetable.ticks(t0), Record.new(t0)
    return with_tree(state_at(model, execution.point(inner), inner.result, *remembered), layout)


def _without_fields(system: Any) -> Any:
    if isinstance(system, Relaxed):
        return replace(system, system=_without_fields(system.system))

    def stand_in(t: Time, x: PyTree, *_: Any) -> PyTree:
        kinds = system._layout.leaves if system._layout else [Leaf((), ())]
        flows = (kind.dtype is None and not kind.padded for kind in kinds)
        return eqx.filter(x, jax.tree.unflatten(jax.tree.structure(x), flows))

    if hasattr(system, "field"):
        return eqx.tree_at(lambda s: s.field, system, stand_in)
    return eqx.tree_at(lambda s: s.fields, system, (stand_in,) * len(system.fields))


@compiled
def _step(
    stepper: Stepper, state: StepperState, u: PyTree
) -> tuple[StepperState, Flags, dict[str, None], Stats]:
    """The next state, the doubts that the user has yet to hear of, the kinds that the model's code
    raises whatever the run does, and the figures of this step.
    """
    layout, dtype = state._layout, state._place.dtype
    x = layout.vector(state.x, dtype) if layout else state.x
    t, x, h = (jnp.asarray(value).astype(dtype) for value in (state.t, x, stepper.h))
    state = replace(state, t=t, x=x, mode=jnp.asarray(state.mode, jnp.int32), _layout=None)
    control = None if u is None else lambda t, x: u
    system = with_layout(stepper.system, layout) if layout else stepper.system
    model, executions = lowered(
        system, x, stepper.params, control, stepper.integrator, h, None, ALL_AT_ONCE[1:]
    )
    require_same_system(state, model)
    timetable, retimed = Timetable.of(model), t != state._place[0]
    # The time is computed from the index, so that rounding does not accumulate.
    t0, steps = jnp.where(retimed, t, state._t0), jnp.where(retimed, 0, state._steps) + 1
    target, ticks = t0 + steps.astype(dtype) * h, timetable.resumed(state._ticks, t)

    unknown_mode = (state.mode < 0) | (state.mode >= len(model.fields))

    def attempt(
        execution: Execution, wanted: Array
    ) -> tuple[Array, tuple[StepperState, Point, dict[str, PyTree]]]:
        start = resumed(execution, state, first_mode(model, state.mode), new_run=False)
        start = fail(start, unknown_mode, Result.INVALID_INPUT, start.failed_edge)
        start = fail(start, ~wanted, Result.MAX_ACTIVE, start.failed_edge)
        loop = functools.partial(OneStep, execution, timetable, start, ticks, target, steps)
        if isinstance(execution, Scheme):
            most = RELAXED_ITERATIONS + RELAXED_ITERATIONS_PER_GUARD * (model.slots + model.signs)
            end, later = relaxed_step(loop((math.isqrt(most) + 1) ** 2))
            if isinstance(observed := Observed.if_needed(execution, model), Observed):
                end = observed.after_step(start, end, steps)
        else:
            (end, later), _ = run(loop(LIMIT_ITERATIONS))
        here, memory = execution.point(end), fitted(execution.memory(end), state._memory)
        after = state_at(model, here, end.result, memory, later, state._record)
        return end.result, (after, here, execution.stats(end))

    if isinstance(executions[0], Scheme):
        after, here, own = recomputed(lambda: first_that_suffices(executions, attempt), BRANCH)()
    else:
        after, here, own = first_that_suffices(executions, attempt)
    none, running = jnp.int32(-1), state.result == Result.SUCCESS
    of_code = dict.fromkeys(with_doubts_of_model(model, {}, t0)["doubts"])
    suspicion = None
    if model.caveats.tests:
        unsuspected = Suspicion.none(t)
        suspicion = lax.cond(
            (steps == 1) | (after.mode != state.mode),
            lambda: model.caveats.examined(unsuspected, here, steps),
            lambda: unsuspected,
        )
    own = with_doubts_of_model(model, own, t0, suspicion)
    stats = Stats(steps=steps, t=after.t, edge=none, _mode=after.mode, _other_edge=none, **own)
    flags = doubts_of(lax.stop_gradient(stats), stepper.system)
    record, news = state._record.after(own["doubts"], stats.error, flags, after.x)
    news = {kind: flag & running for kind, flag in news.items() if stepper.warn}
    after = select(running, replace(after, _t0=t0, _steps=steps, _record=record), state)
    return with_tree(after, layout), news, of_code, stats
