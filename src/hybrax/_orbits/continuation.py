"""`continuation`: from the user's arguments to a `Branch`."""

import dataclasses
from collections.abc import Callable, Hashable

import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._simulate import arguments
from .._simulate.arguments import System
from .arclength import Arclength, Course
from .arguments import options_of, prepare
from .branch import Branch
from .corrector import ANY, SAME, SAME_COUNTS, Corrector
from .doubts import report_doubts_along
from .family import Family, number, value_in
from .periodic import find
from .result import for_the_user, report
from .switching import offspring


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
    through: bool = False,
    **search: PyTree,
) -> Branch:
    """Follows a periodic orbit as a parameter varies, round folds, and locates bifurcations.

    It stops at a bound, or with a reason. It runs in Python, and not under `jit`.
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
        through: Whether to go on where the sequence of events changes, as at grazing or the start
            of a slide. Each such place is then a `Bifurcation`.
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
    course = Course.of(name, start, to, bounds, max_step, max_points, through)
    switch, values = arguments.count("switch", switch, 0) or 0, np.array([start])
    period_at = period if callable(period) else lambda _: period
    options = options_of("continuation", search | {"steps": steps, "params": params_at(start)})
    setup = prepare(system, x0, period_at(start), options)
    family = Family.of(setup, params_at, period_at, values, course.bounds)

    found = find(setup._replace(flow=family.at(values)))
    first = for_the_user(report(found, setup.problem), setup.signs, setup.layout)
    if not first.ok:
        message = f"No orbit was found at {name} = {start:.8g}. {first.message}"
        return Branch(name, np.zeros(0), (), (), "no_orbit", message)
    nodes, fit = found.best[:2]
    corrector = Corrector(family, setup.problem, fit.scale, SAME if through else SAME_COUNTS)
    heading = np.sign(to - start) * np.eye(nodes.xs.size + 2)[-1:]
    with np.errstate(all="ignore"):
        trial = corrector.run(values, nodes)
        walk = Arclength(corrector, setup, course, values, first)
        branch = walk.follow(corrector.correct(trial, heading, trial, ANY, fixed=True))
        branches = tuple(offspring(walk, switch))
    report_doubts_along(system, (branch, *branches))
    return dataclasses.replace(branch, branches=branches)


def _parameter(
    parameter: Hashable | Callable[[float], PyTree], params: PyTree, start: float | None
) -> tuple[str, Callable[[float], PyTree], float]:
    """The parameter's name, the `params` for each value, and the first value."""
    if callable(parameter):
        if start is None or params is not None:
            raise TypeError(
                "When parameter is a function from the value to params, give start and no params."
            )
        return "parameter", parameter, number("start", start)
    own = value_in(params, parameter, "parameter")
    start = own if start is None else number("start", start)
    return str(parameter), lambda value: {**params, parameter: value}, start
