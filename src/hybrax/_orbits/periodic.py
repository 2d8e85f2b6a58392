"""`periodic_orbit`: from the user's arguments to an `Orbit`."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from .._jax.compiled import compiled
from .._model.systems import HybridSystem, SwitchedSystem
from .._relaxed.relax import Relaxed
from .._relaxed.warning import warn
from .._simulate import arguments
from .._solvers.runge_kutta import Integrator
from .._solvers.tableaus import RK4
from . import arguments as guessing
from .arrays import Arr, is_traced, take, to_host
from .derivative import differentiable
from .result import Orbit, report
from .search import Found, search, seeded
from .section import Guess
from .segment import Converted, Flow, Leg, Shot, explicit, strongly_typed
from .shooting import Nodes, Shooting
from .state import SEED, TRIAL

# A leg needs rows to anchor on and to interpolate.
FEWEST_STEPS = 4


def periodic_orbit(
    system: Any,
    x0: Any,
    *,
    period: Any,
    steps: int,
    mode: Any = None,
    params: Any = None,
    forced: bool = False,
    t0: Any = 0.0,
    control: Any = None,
    integrator: Integrator = RK4(),  # noqa: B008
    segments: int | None = None,
    tolerance: Any = None,
    max_iterations: int = 60,
    max_events: int | None = None,
) -> Orbit:
    """Finds a periodic orbit near a guess, stable or not, and its Floquet multipliers.

    It works under `jit` and `vmap`. The orbit has first derivatives in `params`, `system` and
    `control`, and if it is forced in `period` and `t0`. A search that fails raises nothing: the
    result is not `ok`, and its `message` says why.

    Args:
        system: A `HybridSystem`, a `SwitchedSystem` or the result of `relax`.
        x0: A guess of a point of the orbit, which may lie on a guard. For multiple shooting it
            may have one row for each segment, at equally spaced times.
        period: A guess of the period. If `forced`, the exact period.
        steps: The steps of the integrator in one period.
        mode: The mode of the guess, or a list with that of each row.
        params: Any tree, passed to the callbacks as `p`.
        forced: Whether the system or its control depends on time, with this period.
        t0: The time of the guess. For a forced system it fixes the phase of the result.
        control: As for `simulate`.
        integrator: As for `simulate`.
        segments: Into how many legs the period is cut. Several tame a very unstable orbit.
        tolerance: How closely the legs must close, relative to the range of each state. The
            default is 9e-8 in float64 and 8e-4 in float32. The search goes beyond it if it can.
        max_iterations: The most steps in each of up to three attempts.
        max_events: As for `simulate`, for each leg.
    """
    setup = prepare(
        system,
        x0,
        period=period,
        steps=steps,
        mode=mode,
        params=params,
        forced=forced,
        t0=t0,
        control=control,
        integrator=integrator,
        segments=segments,
        tolerance=tolerance,
        max_iterations=max_iterations,
        max_events=max_events,
    )
    found = find(setup)
    if is_traced(setup.flow, setup.problem.t0, setup.period):
        found = differentiable(found, setup.flow, setup.problem, setup.period)
    return warned(orbit_of(found, setup), system)


def warned(orbit: Orbit, system: Any) -> Orbit:
    """`orbit`, with a warning if its multipliers come from a run that under-resolved a strip."""
    if not (isinstance(system, Relaxed) and system.warn):
        return orbit
    stats = orbit.solution.stats
    one = warn(stats.under_resolved & orbit.ok, stats.resolving_h)
    if one is None:
        return orbit
    # These depend on the callback, so it is never dead code.
    values = {
        name: getattr(orbit, name) for name in ("monodromy", "multipliers", "spectral_radius")
    }
    tied = {name: value * one.astype(value.dtype) for name, value in values.items()}
    return dataclasses.replace(orbit, **tied)


class Setup(NamedTuple):
    """The checked arguments. `nodes` are ready for `stage`, and `shapes` are those of a run."""

    flow: Flow | Converted
    problem: Shooting
    period: Arr
    signs: Any
    guess: Guess
    nodes: Nodes
    stage: int
    shapes: Shot


def prepare(
    system: Any,
    x0: Any,
    *,
    period: Any,
    steps: int,
    mode: Any,
    params: Any,
    forced: bool,
    t0: Any,
    control: Any,
    integrator: Integrator,
    segments: int | None,
    tolerance: Any,
    max_iterations: int,
    max_events: int | None,
) -> Setup:
    """Checks the arguments of `periodic_orbit`."""
    base = system.system if isinstance(system, Relaxed) else system
    if not isinstance(base, HybridSystem | SwitchedSystem):
        raise TypeError(
            "system must be a HybridSystem, a SwitchedSystem or the result of relax: got "
            f"{system!r}."
        )
    xs = guessing.states(x0)
    dtype, given = xs.dtype, len(xs)
    count = arguments.count("segments", segments, 1) or given
    if given not in (1, count):
        raise ValueError(f"x0 has {given} rows, but there are {count} segments.")
    steps_in_all = arguments.count("steps", steps, FEWEST_STEPS * count)
    if steps_in_all is None:
        raise TypeError("steps must be a Python integer, but is None.")
    modes = guessing.modes(base, mode, given)
    t0 = arguments.scalar("t0", t0)
    if not is_traced(t0) and not np.isfinite(t0):
        raise ValueError(f"t0 must be finite (got t0 = {t0}).")
    if tolerance is None:
        # Far above the rounding of a long run, and above the drift of a conserved quantity.
        tolerance = float(np.finfo(dtype).eps) ** 0.45

    def real(value: Any) -> Arr:
        return lax.convert_element_type(value, dtype) if is_traced(value) else dtype.type(value)

    period = real(guessing.positive("period", period))
    problem = Shooting(
        t0=real(t0),
        tolerance=real(guessing.positive("tolerance", tolerance)),
        max_iterations=np.int32(arguments.count("max_iterations", max_iterations, 1) or 1),
        steps=-(-steps_in_all // count),
        forced=bool(forced),
        relaxed=isinstance(system, Relaxed),
    )
    signs = arguments.starting_mode(base, mode) if isinstance(base, SwitchedSystem) else None
    flow = Flow(system, params, control, signs, integrator, problem.steps, max_events)
    flow = strongly_typed(flow, dtype)
    one = np.ones((), dtype)
    converted, shapes = explicit(flow, Leg(one, one, one, np.ones(xs.shape[1], dtype), np.int32(0)))

    phases = np.arange(given, dtype=dtype) / given
    base = flow.system.system if isinstance(system, Relaxed) else flow.system
    times = problem.t0 + period * phases
    start = guessing.inside(*constant((base, flow.params, flow.control, times, xs, modes)))
    start, xs, modes, length = to_host(constant((start, xs, modes, period)))
    nodes = Nodes(start, modes, phases, length)
    if given < count:
        nodes = seeded(take(nodes[:2], 0), length, count)
    stage = SEED if given < count else TRIAL
    return Setup(converted, problem, period, signs, Guess(xs[0], modes[0]), nodes, stage, shapes)


def constant(tree: Any) -> Any:
    """`tree` without derivatives. Outside `jit` and `vmap`, its values are then known."""
    return jax.tree.map(lambda x: to_host(lax.stop_gradient(x)) if is_traced(x) else x, tree)


def find(setup: Setup) -> Found:
    """Runs the search, which is never differentiated."""
    flow, problem, guess, nodes = constant((setup.flow, setup.problem, setup.guess, setup.nodes))
    # Under `jit`, even an operation on constants is traced.
    if is_traced(flow, problem, guess, nodes, lax.neg(np.int32(1))):
        return _compiled_search(flow, problem, guess, nodes, setup.stage, setup.shapes)
    return search(flow, problem, guess, nodes, setup.stage, setup.shapes)


def orbit_of(found: Found, setup: Setup) -> Orbit:
    """The result of a search, in arrays of JAX."""
    if is_traced(found):
        return _compiled_report(found, setup.problem, setup.signs)
    with np.errstate(all="ignore"):
        orbit = report(to_host(found), constant(setup.problem), setup.signs)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, orbit)


@compiled
def _compiled_search(*args: Any) -> Found:
    """The members of a batch search in turn, so that each pays only for its own stages."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    return sequential_vmap(lambda arrays: search(*eqx.combine(arrays, rest)))(arrays)


_compiled_report = compiled(report)
