"""`bifurcation_curve`: follows a bifurcation as a second parameter changes.

With two parameters the orbits form a surface, on which the bifurcations are a curve. A step along
the curve lands beside it. The bifurcation is then located on a *slice* of the surface across the
curve, just as on any branch. So it takes no second derivative, and no equation for each kind.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TypeAlias

import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._simulate.arguments import System
from . import corners
from .arclength import SLIGHT, Arclength, Course
from .arguments import Setup, options_of, prepare
from .bifurcations import root
from .branch import Bifurcation, Branch
from .corrector import ANY, SAME, SAME_COUNTS, Corrected, Corrector, Rule, Trial, rescaled
from .doubts import report_doubts_along
from .family import Family, number, value_in
from .result import Orbit
from .sequence import KINDS
from .shooting import Nodes
from .symmetry import require_same

Reaches: TypeAlias = tuple[float, ...]

# The multiplier, or for a pair the product of the two, at each kind of smooth bifurcation.
CRITICAL = {"fold": 1, "branch point": 1, "period doubling": -1, "Neimark-Sacker": 1}
# How far to either side of a step the curve is sought, in lengths of that step.
REACHES = (1 / 64, 1 / 8, 1 / 2)
# The same where its direction is not known yet, and may be nearly that of the slice.
FIRST_REACHES = (1, 8, 64, 512)
# A given bifurcation may be this far from the curve, as after a change of the step.
LARGEST_MISS = 1e-2


def bifurcation_curve(
    system: System,
    bifurcation: Bifurcation,
    *,
    parameter: Hashable | Callable[[float, float], PyTree],
    along: Hashable,
    to: float,
    params: PyTree = None,
    period: ArrayLike | Callable[[float], ArrayLike] | None = None,
    start: float | None = None,
    bounds: tuple[float, float] | None = None,
    max_step: float | None = None,
    max_points: int = 500,
    **search: PyTree,
) -> Branch:
    """Follows a bifurcation in `parameter` as a second parameter changes, also where it turns back.

    It runs in Python, and not under `jit`.

    Args:
        system: The system whose branch has the bifurcation.
        bifurcation: One of the `bifurcations` of that branch, of any kind.
        parameter: The key in `params` that the branch varied. Or a function from its value and that
            of the second parameter to `params`.
        along: The key of the second parameter, or beside such a function its name.
        to: The value of `along` to head for.
        params: Those of the branch, unless `parameter` is a function.
        period: If the period of a forcing changes with either parameter, the function that gives it
            from that one's value.
        start: The first value of `along`. By default it is the one in `params`.
        bounds: The interval that `along` may not leave. By default, from `start` to `to`.
        max_step: The largest change of `along` in a step: a twentieth of `bounds`.
        max_points: The most orbits on the curve.
        **search: The other arguments that the branch had, such as `steps` and `symmetry`. It is
            known from the orbit whether it is `forced`, its `t0`, and what is `drifting`.

    Returns:
        A `Branch` whose `values` are of `along`, and whose `critical` are of `parameter`.

    Example:
        >>> branch = hx.continuation(walker.system, walker.x0, parameter="gamma", to=0.08, **run)
        >>> limp = {"parameter": "gamma", "along": "mh", "to": 12.0, "params": walker.params}
        >>> curve = hx.bifurcation_curve(walker.system, branch.bifurcations[0], **limp)
    """
    if not isinstance(bifurcation, Bifurcation) or bifurcation.kind not in (*CRITICAL, *KINDS):
        raise TypeError(
            f"bifurcation must be one of the `bifurcations` of a Branch, but is {bifurcation!r}."
        )
    kind, value, orbit = bifurcation
    name, params_at, start = _parameters(parameter, along, params, start)
    course, values = (
        Course.of(str(along), start, to, bounds, max_step, max_points),
        np.r_[value, start],
    )
    known = {"forced": orbit._forced, "t0": orbit.solution.ts[0], "drifting": orbit._drifting}
    options = options_of("bifurcation_curve", known | search | {"params": params_at(value, start)})
    options = dataclasses.replace(options, mode=orbit.mode)
    where = f"{name} = {value:.8g} and {along} = {start:.8g}"
    nodes = Nodes(*map(np.asarray, orbit._nodes))
    require_same(nodes, options.symmetry)
    period_at, laps = _forcing(period if options.forced else None, values, float(orbit.period))
    setup = prepare(system, orbit.x0, orbit.period, options)
    family = Family.of(setup, params_at, period_at, values, course.bounds)

    with np.errstate(all="ignore"):
        corrector, trial = _corrector(family, setup, values, nodes, laps, kind)
        walk = Curve(corrector, setup, course, values, orbit)
        walk.kind = kind
        first = walk.first(trial, np.sign(to - start))
        if first is None or not (found := walk.orbit(first)).ok:
            raise ValueError(
                f"This system has no {kind} bifurcation of that orbit at {where}. Pass the system, "
                "params and other arguments of the branch that it was found on, with the parameter "
                "that the branch varied."
            )
        walk.values, walk.orbits = [first.values], [found]
        curve = dataclasses.replace(walk.follow(first), _curve=(kind, name))
    report_doubts_along(system, [curve])
    return curve


class Curve(Arclength):
    """A curve of bifurcations of one `kind`, as it grows.

    The first tangent of a point is along the curve, and the second across it. At a change of
    sequence, the orbit has that of one side, and the second tangent leads to the other.
    """

    kind: str
    onward = ""
    stalled = (
        "The curve ends at {}, beyond which that bifurcation was not found. It may meet another "
        "there, such as grazing, or a complex pair of multipliers may turn real."
    )

    @property
    def nudge(self) -> float:
        """A step over which the curve is straight, and yet far longer than its error."""
        return self.corrector.tolerance**0.5

    def first(self, trial: Trial, heading: float) -> Corrected | None:
        """The point of the curve at the value of `trial`, heading up or down in that value."""
        corrector = self.corrector
        if not trial.fit.completed or trial.fit.residual > LARGEST_MISS:
            return None
        # On the surface, one direction keeps `along` as it is, and the other is across that.
        a, b = corrector.null(trial)
        across, onward = b[-1] * a - a[-1] * b, heading * (a[-1] * a + b[-1] * b)
        tangents = rescaled(np.array([onward, across]), trial.fit, trial.fit)
        reaches = LARGEST_MISS * 0.1 ** np.arange(4)[::-1]
        for reach in reaches:
            ways = (tangents * np.array([[1], [sign]]) for sign in (1, -1))
            sides = [self._side(trial, way, 0.0, reach, trial.value, ANY) for way in ways]
            # Of a grazing impact's two sides, the one that has it is far worse conditioned.
            found = [side for side in sides if isinstance(side, Corrected)]
            side = min(found, key=lambda side: side.gain, default=None)
            if side and (point := self._located(side, 2 * reach, trial.value)):
                return self._aimed(point, self.nudge, FIRST_REACHES)
        return None

    def step(self, here: Corrected, length: float, onto: float | None) -> Trial | None:
        point = self._across(here, length, REACHES, onto)
        reaches = FIRST_REACHES[: 1 if onto is None else None]  # A slice `onto` a value is oblique.
        return self._aimed(point, -self.nudge, reaches) if isinstance(point, Corrected) else point

    def between(
        self, here: Corrected, point: Corrected, length: float
    ) -> list[tuple[str, Corrected]] | None:
        return []

    def orbit(self, point: Corrected, singular: bool = True) -> Orbit:
        return super().orbit(point, singular=True)

    def _aimed(self, point: Corrected, length: float, reaches: Reaches) -> Corrected | None:
        """`point`, whose tangents are turned to the curve by locating it again `length` further."""
        near = self._across(point, length, reaches, None, SLIGHT * abs(length))
        if not isinstance(near, Corrected):
            return None
        along, across = point.tangents @ self.corrector.offset(point, near) * np.sign(length)
        turn = np.array([[along, across], [-across, along]]) / np.hypot(along, across)
        return point.facing(turn @ point.tangents)

    def _across(
        self,
        origin: Corrected,
        length: float,
        reaches: Reaches,
        onto: float | None,
        finest: float | None = None,
    ) -> Trial | None:
        """The bifurcation on the slice that is `length` along the curve from `origin`."""
        miss, rule = None, self.corrector.rule
        for reach in np.maximum(abs(length) * np.array(reaches), self.corrector.tolerance):
            side = self._side(origin, origin.tangents, length, reach, onto, rule)
            if not isinstance(side, Corrected):
                miss = side or miss
            elif point := self._located(side, 2 * reach, onto, finest):
                return point
        return miss

    def _side(
        self,
        origin: Trial,
        tangents: np.ndarray,
        length: float,
        reach: float,
        onto: float | None,
        rule: Rule,
    ) -> Trial | None:
        """The orbit `length` along the first of the `tangents`, and `reach` against the second.

        It faces along the second.
        """
        trial = self.corrector.moved(origin, np.array([length, -reach]) @ tangents, onto)
        side = self.corrector.correct(trial, tangents[::-1], origin, rule, onto is not None)
        if onto is None or not isinstance(side, Corrected):
            return side
        across, along = side.tangents  # The slice is turned so as to keep to that value.
        return side.facing(np.array([across - along * across[-1] / along[-1], along]))

    def _located(
        self, side: Corrected, length: float, onto: float | None, finest: float | None = None
    ) -> Corrected | None:
        """The bifurcation within `length` of `side`, facing along the curve."""
        corrector, point = self.corrector, None
        far = corrector.step(side, length, onto)
        if self.kind not in KINDS:
            test = functools.partial(_distance, self.kind)
            if isinstance(far, Corrected) and test(side) * test(far) <= 0:
                point = root(corrector, side, far, length, test, onto)[1]
                point = point if abs(test(point)) <= self.nudge else None
        elif not isinstance(far, Corrected):
            corner = corners.located(corrector, side, length, far, onto, finest)
            if corner and corner.change.kind == self.kind:
                point = corner.inside
        return point and point.facing(point.tangents[::-1])


def _distance(kind: str, point: Corrected) -> float:
    """How far the multipliers are from this `kind` of bifurcation. Its sign changes there."""
    multipliers = point.floquet.multipliers[~point.floquet.trivial]
    if kind == "Neimark-Sacker":
        multipliers = abs(multipliers[multipliers.imag > 0]) ** 2
    misses = multipliers - CRITICAL[kind]
    # The product of them all has no jump where two real ones meet and turn complex.
    sign = np.prod(np.sign(misses.real[misses.imag == 0]))
    return float(sign * abs(misses).min()) if len(misses) else np.nan


def _corrector(
    family: Family, setup: Setup, values: np.ndarray, nodes: Nodes, laps: int, kind: str
) -> tuple[Corrector, Trial]:
    """That of a curve, and its runs from `nodes`.

    The critical parameter has no bounds to give it a unit. It gets its own size, or the change that
    moves the end of a segment by the range of a state if that is more, as beside zero.
    """
    rule, zeros = SAME if kind in KINDS else SAME_COUNTS, np.zeros_like(nodes.xs[0])
    corrector = Corrector(family, setup.problem, zeros, rule, laps)
    trial = corrector.run(values, nodes)
    effect = min(abs(corrector.matrix(trial)[:, -2]).max() or 1, 1)
    family = dataclasses.replace(family, units=family.units / np.array([effect, 1]))
    corrector = dataclasses.replace(corrector, family=family, ranges=trial.fit.scale)
    return corrector, corrector.run(values, nodes)


def _parameters(
    parameter: Hashable | Callable[[float, float], PyTree],
    along: Hashable,
    params: PyTree,
    start: float | None,
) -> tuple[str, Callable[[float, float], PyTree], float]:
    """The name of `parameter`, the `params` for the two values, and the first value of `along`."""
    if callable(parameter):
        if start is None or params is not None:
            raise TypeError(
                "When parameter is a function of the two values, give start and no params."
            )
        return "parameter", parameter, number("start", start)
    value_in(params, parameter, "parameter")
    if along == parameter:
        raise ValueError(f"along must be another parameter than {parameter!r}.")
    own = value_in(params, along, "along")
    start = own if start is None else number("start", start)
    return str(parameter), lambda a, b: {**params, parameter: a, along: b}, start


def _forcing(
    period: ArrayLike | Callable[[float], ArrayLike] | None, values: np.ndarray, own: float
) -> tuple[Callable[[float, float], ArrayLike], int]:
    """The period of the forcing for the two values, and how many make the orbit's `own`."""
    if not callable(period):
        return lambda *_: own, 1
    given = [number("period", period(value)) for value in values.tolist()]
    laps = np.maximum(np.round(own / np.array(given)), 1)
    if len(fitting := np.flatnonzero(np.isclose(laps * given, own, 1e-5, 0))):
        return lambda *values: period(values[fitting[-1]]), int(laps[fitting[-1]])
    raise ValueError(
        f"period gives {given[1]:.8g} for the value of along and {given[0]:.8g} for that of "
        f"parameter, but the orbit's period is {own:.8g}, which is no multiple of either."
    )
