"""`continuation`: from the user's arguments to a `Branch`."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._jax.arrays import is_traced
from .._simulate import arguments
from .._simulate.arguments import System, positive
from .._simulate.doubts import doubts_of, report_doubts
from .arclength import Arclength
from .arguments import OrbitOptions, finite_scalar, prepare
from .branch import Branch
from .corrector import Corrector
from .periodic import find
from .result import for_the_user, report
from .segment import Simulator
from .switching import offspring

# By default a straight branch has this many steps.
STEPS = 20
_NOT_TRACED = "continuation runs in Python, so not under jit, vmap or grad."


def continuation(
    system: System,
    x0: PyTree,
    *,
    parameter: Hashable | Callable[[float], PyTree],
    to: float,
    period: ArrayLike | Callable[[float], ArrayLike],
    steps: int | None = None,
    params: PyTree = None,
    start: float | None = None,
    bounds: tuple[float, float] | None = None,
    max_step: float | None = None,
    max_points: int = 500,
    switch: int = 0,
    **search: PyTree,
) -> Branch:
    """Follows a periodic orbit as a parameter varies, round folds, and locates bifurcations.

    It stops at a bound, or with a reason, such as grazing. It runs in Python, and not under `jit`.
    If any of its orbits are in doubt, a warning says at which values of the parameter.

    Args:
        system: Any system that `simulate` takes.
        x0: A guess of the first orbit, as for `periodic_orbit`.
        parameter: The key in `params` to vary, or a function from the value to `params`.
        to: The value to head for.
        period: A guess of the first period. If the system is forced, the exact period, or a
            function that gives it for each value.
        steps: As for `periodic_orbit`.
        params: A dict, unless `parameter` is a function.
        start: The first value. By default it is the one in `params`.
        bounds: The interval that the branch may not leave. By default, from `start` to `to`.
        max_step: The largest change of the parameter in a step: a twentieth of `bounds`.
        max_points: The most orbits in a branch.
        switch: How many times in a row to switch to the new branch at a period doubling or a
            branch point. With 3, a cascade is followed to period 8.
        **search: Any other arguments of `periodic_orbit`, such as `forced` and `drifting`.

    Returns:
        A `Branch`, with the orbits, the bifurcations and the reason for its end. Those that were
        switched to are its `branches`.

    Example:
        >>> walker = hx.models.compass_gait()
        >>> run = {"period": 0.7, "params": walker.params}
        >>> branch = hx.continuation(walker.system, walker.x0, parameter="gamma", to=0.06, **run)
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
    max_step = (high - low) / STEPS if max_step is None else max_step
    max_step = _number("max_step", positive("max_step", max_step))
    max_points = arguments.count("max_points", max_points, 1) or 1
    switch = arguments.count("switch", switch, 0) or 0

    period_at = period if callable(period) else lambda _: period
    if unknown := sorted(
        search.keys() - {field.name for field in dataclasses.fields(OrbitOptions)}
    ):
        raise TypeError(f"continuation got an unexpected keyword argument {unknown[0]!r}.")
    options = OrbitOptions(steps=steps, params=params_at(start), **search)
    setup = prepare(system, x0, period_at(start), options)
    if not isinstance(setup.flow, Simulator) or is_traced(setup):
        raise TypeError(_NOT_TRACED)

    found = find(setup)
    first = for_the_user(report(found, setup.problem), setup.signs, setup.layout)
    if not first.ok:
        message = f"No orbit was found at {name} = {start:.8g}. {first.message}"
        return Branch(name, np.zeros(0), (), (), "no_orbit", message)
    nodes, fit = found.best[:2]
    clock = period_at if setup.problem.forced else None
    corrector = Corrector(setup.flow, setup.problem, params_at, clock, (low, high), fit.scale)
    heading = np.append(np.zeros(nodes.xs.size + 1), np.sign(to - start))
    with np.errstate(all="ignore"):
        point = corrector.correct(start, nodes, heading, None, fixed=True)
        walk = Arclength(corrector, setup, name, start, first)
        branch = walk.follow(point, max_step, max_points)
        branches = tuple(offspring(walk, switch, max_step, max_points))
    every = [orbit.solution.stats for each in (branch, *branches) for orbit in each.orbits]
    stats = jax.tree.map(lambda *values: np.stack(values), *every)
    report_doubts(
        None,
        doubts_of(stats, system),
        stats,
        is_derivative=True,
        subject=lambda flags: _where(flags, (branch, *branches)),
    )
    return dataclasses.replace(branch, branches=branches)


def _where(flags: np.ndarray, branches: Sequence[Branch]) -> str:
    """The values of the parameter at the flagged orbits, with a range for those in a row."""
    orbits = [(k, value) for k, branch in enumerate(branches) for value in branch.values]
    stretches = [
        [value for _, (_, value) in stretch]
        for (flagged, _), stretch in itertools.groupby(
            zip(flags, orbits, strict=True), lambda pair: (pair[0], pair[1][0])
        )
        if flagged
    ]
    ranges = [
        " to ".join(dict.fromkeys(f"{end:.6g}" for end in (min(values), max(values))))
        for values in stretches
    ]
    name = branches[0].parameter
    return (
        f"{flags.sum()} of {flags.size} orbits are in doubt, at {name} = {' and '.join(ranges)}. "
        f"At {name} = {stretches[0][0]:.6g}, "
    )


def _parameter(
    parameter: Hashable | Callable[[float], PyTree], params: PyTree, start: float | None
) -> tuple[str, Callable[[float], PyTree], float]:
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


def _number(name: str, value: ArrayLike) -> float:
    if is_traced(value):
        raise TypeError(_NOT_TRACED)
    return float(finite_scalar(name, value))
