"""`continuation`: from the user's arguments to a `Branch`."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from .._simulate import arguments
from .arclength import Arclength
from .arguments import positive
from .arrays import is_traced
from .branch import Branch
from .corrector import Corrector, Miss
from .periodic import find, orbit_of, periodic_orbit, prepare, warned
from .segment import Flow

# By default a straight branch has this many steps.
STEPS = 20


def continuation(
    system: Any,
    x0: Any,
    *,
    parameter: Hashable | Callable[[float], Any],
    to: Any,
    period: Any,
    steps: int,
    params: Any = None,
    start: Any = None,
    bounds: tuple[Any, Any] | None = None,
    max_step: Any = None,
    max_points: int = 500,
    **search: Any,
) -> Branch:
    """Follows a periodic orbit as a parameter varies, round folds, and locates bifurcations.

    It stops at a bound, or with a reason, such as grazing. It runs in Python, and not under `jit`.

    Args:
        system: A `HybridSystem`, a `SwitchedSystem` or the result of `relax`.
        x0: A guess of the first orbit, as for `periodic_orbit`.
        parameter: The key in `params` to vary, or a function from the value to `params`.
        to: The value to head for.
        period: A guess of the first period. If the system is forced, the exact period, or a
            function that gives it for each value.
        steps: The steps of the integrator in one period.
        params: A dict, unless `parameter` is a function.
        start: The first value. By default it is the one in `params`.
        bounds: The interval that the branch may not leave. By default, from `start` to `to`.
        max_step: The largest change of the parameter in a step: a twentieth of `bounds`.
        max_points: The most orbits to return.
        **search: Any other arguments of `periodic_orbit`, such as `mode` and `forced`.
    """
    name, params_at, start = _parameter(parameter, params, start)
    start, to = _number("start", start), _number("to", to)
    if start == to:
        raise ValueError(f"to must differ from the first value, {start}.")
    if bounds is not None and np.shape(bounds) != (2,):
        raise ValueError(f"bounds must be a pair of values, but is {bounds!r}.")
    low, high = sorted(_number("bounds", b) for b in ((start, to) if bounds is None else bounds))
    if not (low <= start <= high and low <= to <= high):
        raise ValueError(f"bounds = {bounds} must hold both {start} and to = {to}.")
    max_step = (high - low) / STEPS if max_step is None else positive("max_step", max_step)
    max_points = arguments.count("max_points", max_points, 1) or 1

    period_at = period if callable(period) else lambda _: period
    try:
        call = inspect.signature(periodic_orbit).bind(
            system, x0, period=period_at(start), steps=steps, params=params_at(start), **search
        )
    except TypeError as error:
        if "unexpected keyword" not in str(error):
            raise
        raise TypeError(f"continuation {error}.") from None
    call.apply_defaults()
    setup = prepare(**call.arguments)
    if not isinstance(setup.flow, Flow) or is_traced(setup[:-1]):
        raise TypeError("continuation runs in Python, so not under jit, vmap or grad.")

    found = find(setup)
    first = orbit_of(found, setup)
    if not first.ok:
        message = f"No orbit was found at {name} = {start:.8g}. {first.message}"
        return Branch(name, np.zeros(0), (), (), "no_orbit", message)
    clock = period_at if setup.problem.forced else None
    curve = Corrector(setup.flow, setup.problem, params_at, clock, (low, high), found.fit.scale)
    arclength = Arclength(curve, setup, name, start, first)
    heading = np.append(np.zeros(found.nodes.xs.size + 1), np.sign(to - start))
    with np.errstate(all="ignore"):
        point = curve.settle(start, found.nodes, heading, None, fixed=True)
        if isinstance(point, Miss) or not np.all(np.isfinite(point.tangent)):
            branch = arclength.stalled()
        else:
            branch = arclength.follow(point, max_step, max_points)
    warned(min(branch.orbits, key=_resolution), system)
    return branch


def _parameter(parameter: Any, params: Any, start: Any) -> tuple[str, Callable[[float], Any], Any]:
    """The parameter's name, the `params` for each value, and the first value."""
    if callable(parameter):
        if start is None or params is not None:
            raise TypeError(
                "When parameter is a function from the value to params, give start and no params."
            )
        return "parameter", parameter, start
    if not isinstance(params, Mapping):
        raise TypeError(
            f"parameter={parameter!r} is a key, so params must be a dict. For other params, pass "
            "a function from the value to params as parameter."
        )
    if parameter not in params:
        known = ", ".join(map(repr, params))
        raise ValueError(f"Unknown parameter {parameter!r}. The parameters are {known}.")
    own = _number(f"params[{parameter!r}]", params[parameter])
    return str(parameter), lambda v: {**params, parameter: v}, own if start is None else start


def _number(name: str, value: Any) -> float:
    value = arguments.scalar(name, value)
    if is_traced(value):
        raise TypeError("continuation runs in Python, so not under jit, vmap or grad.")
    if not np.isfinite(value):
        raise ValueError(f"{name} must be finite (got {value}).")
    return value


def _resolution(orbit: Any) -> tuple[bool, float]:
    stats = orbit.solution.stats
    return not stats.under_resolved, float(stats.resolving_h)
