"""Checks the arguments of `periodic_orbit`, and turns the guess into nodes."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.arrays import is_traced
from .._jax.compiled import compiled
from .._model.layout import Layout
from .._model.systems import HybridSystem, SwitchedSystem, described
from .._relaxed.relax import Relaxed
from .._shooting.driver import Numeric
from .._simulate import arguments
from .._simulate.arguments import System, positive, unrelaxed
from .._simulate.states import flattened, per_entry
from .._solvers.integrator import Integrator
from .restarting import inside, throws
from .section import Guess
from .segment import Flow, Simulator, strongly_typed, whole_entries
from .shooting import Nodes, OrbitProblem

Modes: TypeAlias = str | ArrayLike | Sequence[str | ArrayLike] | None

# A segment needs rows to place a node on and to interpolate.
FEWEST_STEPS, USUAL_ROWS = 4, 128
MAX_ITERATIONS = 60


@dataclasses.dataclass(frozen=True, kw_only=True)
class OrbitOptions:
    """The optional arguments of `periodic_orbit`, which `continuation` takes too."""

    steps: int | None = None
    mode: Modes = None
    params: PyTree = None
    forced: bool = False
    t0: ArrayLike = 0.0
    control: Callable[..., ArrayLike] | None = None
    integrator: Integrator | None = None
    segments: int | None = None
    tolerance: ArrayLike | None = None
    max_iterations: int = MAX_ITERATIONS
    max_events: int | None = None
    rtol: ArrayLike | None = None
    atol: PyTree = None
    drifting: Sequence[int | str] | None = None
    constraint: Callable[..., ArrayLike] | None = None
    symmetry: Callable[[PyTree], PyTree] | None = None


def options_of(tool: str, given: dict[str, PyTree]) -> OrbitOptions:
    """The options among the keyword arguments that `tool` passes on."""
    if unknown := sorted(given.keys() - {field.name for field in dataclasses.fields(OrbitOptions)}):
        raise TypeError(f"{tool} got an unexpected keyword argument {unknown[0]!r}.")
    return OrbitOptions(**given)


class Setup(NamedTuple):
    """What a search starts from. Its arrays may be traced, but the search gets them in NumPy."""

    flow: Flow
    problem: OrbitProblem
    guess: Guess
    nodes: Nodes  # One for each guessed state.
    period: Numeric  # The given one, with its derivative.
    signs: Numeric | None  # The `mode` of a `SwitchedSystem`.
    layout: Layout | None  # Of a state that is a tree.


def prepare(system: System, x0: PyTree, period: ArrayLike, given: OrbitOptions) -> Setup:
    """The start of a search."""
    system, xs, layout = _states(described(system), x0, given)
    base, relaxed, dtype = unrelaxed(system), isinstance(system, Relaxed), xs.dtype
    atol, guesses = per_entry("atol", given.atol, layout, 1), len(xs)
    count = arguments.count("segments", given.segments, 1) or guesses
    if guesses not in (1, count):
        raise ValueError(f"x0 has {guesses} rows, but there are {count} segments.")
    steps = arguments.count("steps", given.steps, FEWEST_STEPS * count) or USUAL_ROWS * count
    # These go to `simulate`.
    options = {k: getattr(given, k) for k in ("params", "control", "integrator", "max_events")}
    options |= arguments.tools_tolerances(
        given.steps is not None, relaxed, dtype, rtol=given.rtol, atol=atol
    )
    modes, tolerance = _modes(base, given.mode, guesses), given.tolerance
    if isinstance(base, SwitchedSystem):
        options["mode"] = arguments.starting_mode(base, given.mode)
    if tolerance is None:
        # Far above the rounding of a long run, and above the drift of a conserved quantity.
        least, rtol = float(np.finfo(dtype).eps) ** 0.45, options.get("rtol", 0)
        tolerance = (jnp if is_traced(rtol) else np).maximum(least, 100 * rtol)

    def real(name: str, value: ArrayLike) -> Numeric:
        value = finite_scalar(name, value)
        return (
            lax.convert_element_type(value, dtype) if is_traced(value) else np.asarray(value, dtype)
        )

    period = real("period", positive("period", period))
    problem = OrbitProblem(
        t0=real("t0", given.t0),
        tolerance=real("tolerance", positive("tolerance", tolerance)),
        max_iterations=np.asarray(
            arguments.count("max_iterations", given.max_iterations, 1) or 1, np.int32
        ),
        segments=count,
        steps=-(-steps // count),
        forced=bool(given.forced),
        relaxed=relaxed,
        drifting=_drifting(given.drifting, (layout or Layout.of(xs[0])).labels),
        whole=whole_entries(layout),
    )
    for name, takes in (("constraint", "(x, p)"), ("symmetry", "of the state")):
        if (function := getattr(given, name)) is not None and not callable(function):
            raise TypeError(f"{name} must be a function {takes}, but is {function!r}.")
    simulator = Simulator(system, options, given.constraint, given.symmetry, problem.steps)
    simulator = strongly_typed(simulator, dtype)

    phases, start = np.arange(guesses, dtype=dtype) / guesses, xs
    if isinstance(base, HybridSystem) and any(map(throws, base.edges)):
        typed = unrelaxed(simulator.system), simulator.options["params"]
        start = _inside(*constant((*typed, problem.t0 + period * phases, xs, modes)))
    start, x, indices, length = constant((start, xs[0], modes, period))
    turns = np.asarray(given.symmetry is not None, np.int32)
    guess, nodes = Guess(x, indices[0]), Nodes(start, indices, phases, length, turns)
    return Setup(simulator, problem, guess, nodes, period, options.get("mode"), layout)


def constant(tree: PyTree) -> PyTree:
    """`tree` without derivatives. Outside `jit` and `vmap`, its values are then known."""

    def value(tracer: Array) -> Numeric:
        stopped = lax.stop_gradient(tracer)
        return stopped if is_traced(stopped) else np.asarray(stopped)

    return jax.tree.map(lambda x: value(x) if is_traced(x) else x, tree)


def finite_scalar(name: str, value: ArrayLike) -> float | Array:
    """`value` as a finite Python float, or as it is if traced."""
    number = arguments.scalar(name, value)
    if not is_traced(number) and not np.isfinite(number):
        raise ValueError(f"{name} must be finite (got {name} = {number}).")
    return number


def _states(
    system: System, x0: PyTree, given: OrbitOptions
) -> tuple[System, Numeric, Layout | None]:
    """`system` on vectors, `x0` as one row for each guessed state, and their layout."""
    rows = x0 if isinstance(x0, list) and x0 and not any(map(_is_array, x0)) else [x0]
    if _is_array(x0):
        x0 = arguments.numbers("x0", x0)
        if x0.ndim > 2 or x0.size == 0:
            raise ValueError(
                f"x0 must be a state, or one row for each segment, but has shape {x0.shape}. For a "
                "batch, use vmap."
            )
        rows = x0 if x0.ndim == 2 else [x0]
    found = [flattened(system, x, given.params, given.control) for x in rows]
    xs = [x for _, x, _ in found]
    return found[0][0], (jnp if is_traced(xs) else np).stack(xs), found[0][2]


def _is_array(value: PyTree) -> bool:
    """Whether `value` is an array, or nested lists or tuples that make one."""
    if type(value) not in (list, tuple):
        return jax.tree_util.all_leaves([value]) or value is None
    ragged = len({np.shape(part) for part in value if _is_array(part)}) > 1
    return all(map(_is_array, value)) and not (ragged and type(value) is tuple)


def _drifting(given: PyTree, labels: list[str]) -> tuple[int, ...]:
    """The entries that drift. They are given by number, by name, or as a mask like the state."""
    if is_traced(given):
        raise TypeError("drifting must be known when the search is compiled, and cannot be traced.")
    n, states = len(labels), []
    items = [item for leaf in jax.tree.leaves(given) for item in np.ravel(leaf).tolist()]
    if len(items) == n and all(isinstance(item, bool) for item in items):
        items = np.flatnonzero(items).tolist()
    for item in items:
        if isinstance(item, str):
            named = [
                i
                for i, label in enumerate(labels)
                if re.match(re.escape(item) + r"($|[.[])", label)
            ]
            if not named:
                raise ValueError(
                    f"drifting names {item!r}, but the states are {', '.join(labels)}."
                )
            states += named
        elif type(item) is not int:
            raise TypeError(f"drifting must list the names or indices of states, but is {given!r}.")
        elif not -n <= item < n:
            raise ValueError(f"drifting is {given!r}, but there are only {n} states.")
        else:
            states.append(item % n)
    return tuple(dict.fromkeys(states))


def _modes(system: HybridSystem | SwitchedSystem, mode: PyTree, count: int) -> Numeric:
    """The index of the mode of each of `count` guessed states."""
    if isinstance(system, SwitchedSystem):
        return np.zeros(count, np.int32)
    several = isinstance(mode, list) or getattr(mode, "ndim", 0) == 1
    several |= isinstance(mode, tuple) and mode not in system.mode_names
    if several and len(mode) != count:
        raise ValueError(f"Got {len(mode)} modes for {count} guessed states.")
    indices = [arguments.starting_mode(system, m) for m in (mode if several else [mode] * count)]
    return (jnp if is_traced(indices) else np).stack(indices).astype(np.int32)


@compiled
def _inside(system: HybridSystem, params: PyTree, ts: Array, xs: Array, modes: Array) -> Array:
    """`xs`, each put back on any guard with a reset that it lies beyond.

    A rough guess of the state after an impact may be slightly beyond a guard, and the reset would
    then throw it far from the orbit.
    """
    walls = [number for number, edge in enumerate(system.edges) if throws(edge)]
    return lax.map(lambda row: inside(system, walls, params, *row), (ts, xs, modes))
