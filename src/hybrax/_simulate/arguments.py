"""Checks and normalises the arguments of a run, before anything is compiled.

A traced value cannot be checked here. The same requirement is then tested inside the run, and
becomes the result code INVALID_INPUT.
"""

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._jax.arrays import is_traced
from .._jax.memory import memory_limit
from .._model.outcomes import REQUIREMENTS
from .._model.systems import Description, HybridSystem, SwitchedSystem, described
from .._relaxed.relax import Relaxed
from .._solvers.integrator import Integrator
from .._solvers.step_control import Tolerances
from .._solvers.tableaus import RK4, Dopri8, Tsit5
from .grid import SLIVER, steps_needed

MOST_STEPS = 2**29  # Counters are int32, and also count events and saved rows.
MOST_EDGES = 1000  # These would take some ten minutes to compile.
DEFAULT_RTOL = {4: 1e-4, 8: 1e-8}  # By the bytes of a float.
FIXED_STEP = (
    "A relaxed system keeps the paper's fixed step. Give the step h, or the number of steps, and "
    "no tolerance."
)
System = HybridSystem | SwitchedSystem | Description | Relaxed | Callable[..., Any]


def unrelaxed(system: Any) -> HybridSystem | SwitchedSystem:
    """`system`, or the one that it is the relaxation of."""
    system = described(system)
    if not isinstance(system, HybridSystem | SwitchedSystem | Relaxed):
        hint = " Pass its .system." if hasattr(system, "system") else ""
        raise TypeError(
            "system must be a HybridSystem, a SwitchedSystem, a MechanicalSystem, a field or the "
            f"result of relax, not {type(system).__name__}.{hint}"
        )
    base = system.system if isinstance(system, Relaxed) else system
    if isinstance(base, HybridSystem) and max(len(base.edges), len(base.fields)) > MOST_EDGES:
        raise ValueError(
            f"This system has {len(base.edges)} edges and {len(base.fields)} modes. Each is "
            f"compiled on its own, so there may be at most {MOST_EDGES} of either. Write edges "
            "that are alike as one, with a guard that returns a vector and a reset (t, x, p, i), "
            "and keep a number in the state in place of modes that are alike."
        )
    return base


def integrator_or_default(integrator: Any, chosen: bool, dtype: Any) -> Integrator:
    """`integrator`, or the default for steps that are `chosen` or fixed."""
    if integrator is None:
        return RK4() if not chosen else Dopri8() if dtype == np.float64 else Tsit5()
    if not isinstance(integrator, Integrator):
        raise TypeError(f"integrator must be an instance such as RK4(), but is {integrator!r}.")
    return integrator


def require_width(system: System, x0: Any) -> None:
    """Refuses a strip that the dtype cannot resolve."""
    if not isinstance(system, Relaxed) or is_traced(eps := scalar("eps", system.eps)):
        return
    require(0 < eps < np.inf, "eps", f"eps = {eps}")
    size = 0.0 if is_traced(x0) else float(np.max(np.abs(np.asarray(x0))))
    limits = np.finfo(x0.dtype)
    resolved = eps >= max(float(limits.eps) * size, float(limits.tiny) ** 0.5)
    require(resolved, "width", f"eps = {eps:g} in {x0.dtype}")


def require(holds: Any, requirement: str, got: str) -> None:
    """Raises the error for one of `REQUIREMENTS` unless it `holds`."""
    if not np.all(holds):
        raise ValueError(f"{REQUIREMENTS[requirement]} (got {got}).")


def numbers(name: str, value: Any) -> Any:
    """`value` as a real array: a tracer, a JAX array or a NumPy array."""
    if not isinstance(value, jax.Array):
        try:
            value = (jnp if is_traced(*jax.tree.leaves(value)) else np).asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if value.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real numbers, but has dtype {value.dtype}.")
    return value


def positive(name: str, value: Any) -> Any:
    """`value` as an array, whose entries are positive and finite unless it is traced."""
    value = numbers(name, value)
    if not is_traced(value) and not np.all(np.isfinite(value) & (np.asarray(value) > 0)):
        raise ValueError(f"{name} must be positive and finite (got {name} = {value}).")
    return value


def initial_state(x0: Any) -> Any:
    """`x0` as a vector of the dtype in which the run is computed."""
    x0 = numbers("x0", x0)
    if x0.ndim > 1 or x0.size == 0:
        raise ValueError(f"x0 must be a vector, but has shape {x0.shape}. For a batch, use vmap.")
    dtype = jax.dtypes.canonicalize_dtype(x0.dtype if x0.dtype.kind == "f" else float)
    if dtype.itemsize < 4:
        raise TypeError(f"x0 must be float32 or float64, but is {dtype}.")
    if not is_traced(x0) and not np.all(np.isfinite(np.asarray(x0))):
        require(False, "x0", str(x0))
    x0 = x0 if x0.ndim == 1 else x0.reshape(1)
    return x0 if x0.dtype == dtype else x0.astype(dtype)


def scalar(name: str, value: Any) -> Any:
    """`value` as a Python float, or as it is if traced."""
    value = numbers(name, value)
    if value.ndim != 0:
        raise ValueError(f"{name} must be a scalar, but has shape {value.shape}.")
    return value if is_traced(value) else float(value)


def count(name: str, value: Any, least: int) -> int | None:
    """`value` as a Python integer, if it is given."""
    if value is None:
        return None
    try:
        whole = isinstance(value, float) and value.is_integer()
        number = int(value) if whole else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer, but is {value!r}.") from None
    if not least <= number <= MOST_STEPS:
        raise ValueError(f"{name} must be between {least} and {MOST_STEPS}, but is {number}.")
    return number


def grid_size(t0: Any, t1: Any, h: Any, steps: int | None, dtype: Any) -> tuple[int, int | None]:
    """The most steps the run may take, and how many it needs if that is known by now."""
    if not is_traced(t0, t1):
        require(np.isfinite([t0, t1]).all() and t1 >= t0, "times", f"t0 = {t0}, t1 = {t1}")
    if h is not None and not is_traced(h):
        require(0 < h < np.inf, "h", f"h = {h}")
    if is_traced(t0, t1, h):
        if steps is None:
            raise ValueError(
                "When t0, t1 or h is traced, the number of steps is not known: give steps=..., "
                "alone or as a cap beside h."
            )
        return steps, steps if h is None else None

    eps = float(np.finfo(dtype).eps)
    step = (t1 - t0) / steps if h is None and steps is not None else h
    resolved = t1 == t0 or step >= SLIVER * eps * max(abs(t0), abs(t1))
    require(resolved, "resolution", f"h = {step:g} in {dtype}")
    needed = steps if h is None else int(steps_needed(t0, t1, h, eps, np))
    assert needed is not None
    if steps is None and needed > MOST_STEPS:
        raise ValueError(
            f"h = {h} takes {needed:.3g} steps, but a run has at most {MOST_STEPS}. Take a larger "
            "h, or split the run and keep few points with save=."
        )
    return needed if steps is None else steps, needed


def tolerances(rtol: Any, atol: Any, max_step: Any, x0: Any) -> Tolerances:
    """What chosen steps must meet. `max_step` stays None if it is not given."""
    rtol = DEFAULT_RTOL[x0.dtype.itemsize] if rtol is None else scalar("rtol", rtol)
    max_step = None if max_step is None else scalar("max_step", max_step)
    if atol is not None:
        atol = numbers("atol", atol)
        if atol.shape not in ((), x0.shape):
            raise ValueError(
                f"atol must be a number or have the state's shape {x0.shape}, not {atol.shape}."
            )
        atol = atol.astype(x0.dtype)
    chosen = Tolerances(rtol, atol, max_step)
    if not is_traced(chosen):
        require(
            valid(chosen, np), "tolerances", f"rtol = {rtol}, atol = {atol}, max_step = {max_step}"
        )
        if 0 < rtol < np.finfo(x0.dtype).eps:
            raise ValueError(
                f"rtol = {rtol:g} is below the rounding of {x0.dtype}. Loosen it, or enable "
                "float64 with jax.config.update('jax_enable_x64', True)."
            )
    return chosen


def tools_tolerances(fixed: bool, relaxed: bool, dtype: Any, **given: Any) -> dict[str, Any]:
    """The tolerances that a tool passes to `simulate`. There are none if its steps are `fixed`.

    A search needs runs that are much more accurate than its answer, so its default is tighter.
    """
    given = {name: value for name, value in given.items() if value is not None}
    if relaxed and (given or not fixed):
        raise ValueError(FIXED_STEP)
    return {} if fixed and not given else {"rtol": DEFAULT_RTOL[dtype.itemsize] ** 1.25} | given


def valid(tolerances: Tolerances, xp: Any) -> Any:
    """Whether `tolerances` have values that can be met. `xp` is NumPy or `jax.numpy`."""
    rtol, atol, max_step = tolerances.rtol, tolerances.atol, tolerances.max_step
    holds = (
        (rtol > 0)
        if atol is None
        else (rtol >= 0) & xp.all((atol > 0) | ((atol == 0) & (rtol > 0)))
    )
    return holds & (rtol < np.inf) & (True if max_step is None else max_step > 0)


def starting_mode(system: HybridSystem | SwitchedSystem, mode: Any) -> Any:
    """The index of the first mode, or for a `SwitchedSystem` the signs taken on a surface."""
    if isinstance(system, SwitchedSystem):
        return np.int32(1) if mode is None else numbers("mode", mode)
    names = system.mode_names
    if mode is None:
        return np.int32(0)
    if isinstance(mode, str) or (
        isinstance(mode, Hashable) and not is_traced(mode) and mode in names
    ):
        if mode not in names:
            raise ValueError(f"Unknown mode {mode!r}. The modes are {', '.join(map(repr, names))}.")
        return np.int32(names.index(mode))
    index = numbers("mode", mode)
    if index.ndim != 0 or index.dtype.kind == "f":
        raise TypeError(f"mode must be the name or the index of a mode, but is {mode!r}.")
    if is_traced(index):
        return index
    require(0 <= int(index) < len(names), "mode", f"{mode}, with {len(names)} modes")
    return np.int32(index)


def save_times(save: Any, t0: Any, t1: Any, dtype: Any) -> tuple[Any, bool]:
    """The times to save at, or None for "steps" and "final", and whether they are sorted."""
    if isinstance(save, str):
        if save not in ("steps", "final"):
            raise ValueError(f'save must be "steps", "final" or an array of times, not {save!r}.')
        return None, True
    if isinstance(save, int | np.integer):
        raise ValueError(
            f"save must be a vector of times, not the number {save}. For evenly spaced rows, pass "
            "np.linspace(t0, t1, rows)."
        )
    require_rows(_entries(save), dtype)
    times = numbers("save", save)
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"save must be a vector of times, but has shape {times.shape}.")
    if is_traced(times):
        return times, False
    given = times.dtype if times.dtype.kind == "f" else dtype
    eps = float(max(np.finfo(dtype).eps, np.finfo(given).eps))
    times = np.asarray(times, np.float64)
    if not is_traced(t0, t1):
        slack = SLIVER * eps * max(abs(t0), abs(t1))
        inside = (times >= t0 - slack) & (times <= t1 + slack)
        require(inside, "save", f"{times.min()} to {times.max()}, for a run from {t0} to {t1}")
        times = np.clip(times, t0, t1)
    return times.astype(dtype), bool(np.all(np.diff(times) >= 0))


def _entries(values: object) -> int:
    """The size of the array that `values` stand for, found without reading or copying them."""
    if isinstance(values, range):  # Its `len` may overflow.
        return max(-((values.start - values.stop) // values.step), 0)
    if hasattr(values, "shape"):
        return math.prod(values.shape)
    if isinstance(values, Sequence) and not isinstance(values, str) and values:
        return len(values) * _entries(values[0])
    return 1


def require_rows(rows: int, dtype: DTypeLike) -> None:
    """Refuses more saved rows than any run in this `dtype` can have, whatever its state."""
    if rows > MOST_STEPS:
        raise ValueError(
            f"save asks for {rows:,} rows, but a run can save at most {MOST_STEPS:,}. Save fewer "
            "times, or split the run."
        )
    require_memory(rows, 0, jax.ShapeDtypeStruct((1,), dtype))


def require_memory(rows: int, log_size: int, x0: Any, dense_rows: int = 0) -> None:
    """Refuses a saved output that cannot fit in memory."""
    memory = memory_limit()
    for name, entries, remedy in (
        ("trajectory", rows * (x0.size + 2), 'Pass save="final", or save= an array of times'),
        ("event log", log_size * (2 * x0.size + 2), "Pass a smaller max_events"),
        ("dense output", dense_rows * x0.size, "Pass dense= a smaller number of steps"),
    ):
        # The kernel's buffer and the returned array exist at the same time.
        size = 2 * entries * x0.dtype.itemsize
        if size > memory:
            raise ValueError(
                f"The saved {name} needs at least {size / 2**30:.1f} GiB, but this process "
                f"may use {memory / 2**30:.1f} GiB of memory. {remedy}."
            )
