"""What a sweep returns."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._model.outcomes import Result

# An error must exceed the reference's own this many times to tell anything of a rate.
ABOVE_FLOOR = 10
# The scatter of the log errors about their line may be this share of the line's own rise. Errors
# that fall over half of the range and then level off have at least 1/(4√3) = 0.14. Those whose
# slope only doubles halfway have at most √2/18 = 0.08.
SCATTER = 0.1
# A smaller slope changes the error by under 26% in a decade: another term dominates it. The lowest
# rate that is known to occur is 1/2, past Zeno.
LEAST_RATE = 0.1

# Why a series has no rate, in a word and in full.
REASONS = {
    "few": "fewer than two runs are stable and have an error above the floor",
    "unresolved": "too few of the runs resolve their strips",
    "flat": "the error does not change, since another term dominates it",
    "uneven": "the errors do not follow a power law",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """The errors of a sweep, indexed `[i, j]` for `eps[i]` and `h[j]`, or `[k]` if not a grid.

    Attributes:
        eps: The widths of the strips.
        h: The steps.
        errors: The error of each run, or NaN if it failed.
        derivative_errors: That of its derivative, if it was asked for.
        results: The `Result` of each run.
        under_resolved: Whether its step was too large for a strip.
        floor: An estimate of the reference's own error.
        derivative_floor: The same for its derivative.
        doubts: The `Stats.doubts` of each run.
    """

    eps: Float[np.ndarray, " widths"] | None
    h: Float[np.ndarray, " steps"]
    errors: Float[np.ndarray, "*cells"]
    derivative_errors: Float[np.ndarray, "*cells"] | None
    results: Int[np.ndarray, "*cells"]
    under_resolved: Bool[np.ndarray, "*cells"]
    floor: float
    derivative_floor: float
    doubts: dict[str, Float[np.ndarray, "*cells"]] = dataclasses.field(default_factory=dict)

    @property
    def failed(self) -> Bool[np.ndarray, "*cells"]:
        """The runs that failed. Their errors are NaN."""
        return self.results > Result.TERMINATED

    def rates(self, along: Literal["eps", "h"], *, derivative: bool = False) -> float | np.ndarray:
        """The least-squares slope of log error against log `along`.

        The fit skips runs that failed or are unstable, and errors near the floor. It skips
        under-resolved runs too, unless it is of the states and they lie on the line with the rest.
        For example, `grid.rates("h")`.

        Returns:
            The slope, or for a grid one for each value of the other variable. It is NaN if fewer
            than two errors are left, or they are flat or follow no power law. Printing the sweep
            gives the reason.
        """
        slopes = [fit.rate for fit in fits(self, along, derivative)]
        return np.array(slopes) if self.errors.ndim == 2 else slopes[0]

    def __repr__(self) -> str:
        lines = ["Sweep: errors", *self._table(False)]
        if self.derivative_errors is not None:
            lines += ["errors of the derivative", *self._table(True)]
        words = " ".join(lines).split()
        if self.under_resolved.any():
            lines.append("* The step does not resolve a strip.")
        lines += [f"({w}) No rate: {why}." for w, why in REASONS.items() if f"({w})" in words]
        return "\n".join(lines)

    def _table(self, derivative: bool) -> list[str]:
        def rates_along(along: Literal["eps", "h"]) -> list[str]:
            return [
                f"nan ({fit.reason})" if fit.reason else f"{fit.rate:.2f}"
                for fit in fits(self, along, derivative)
            ]

        def cell(error: float, result: int, coarse: bool) -> str:
            failed = result > Result.TERMINATED
            return Result(result).name.lower() if failed else f"{error:.2e}{'*' if coarse else ''}"

        errors = series(self, "h", derivative)[1]
        rows = np.vectorize(cell)(errors, self.results, self.under_resolved).tolist()
        rates = rates_along("h")
        widths = [] if self.eps is None else [f"{eps:.3g}" for eps in self.eps]
        table = [["h", *(f"{h:.3g}" for h in self.h), "rate"]]
        if self.errors.ndim == 1:
            table += [["eps", *widths, ""]] * bool(widths) + [["", *rows[0], *rates]]
        else:
            table[0][0] = "eps \\ h"
            table += [[eps, *row, rate] for eps, row, rate in zip(widths, rows, rates, strict=True)]
            table += [["rate", *rates_along("eps"), ""]]
        spans = [2 + max(map(len, column)) for column in zip(*table, strict=True)]
        return [("  " + "".join(map(str.ljust, row, spans))).rstrip() for row in table]


def curves(cells: np.ndarray, along: str) -> np.ndarray:
    """A figure of each run, with a row for each series along `along`."""
    return np.atleast_2d(cells.T if along == "eps" else cells)


def series(sweep: Sweep, along: str, derivative: bool) -> tuple[np.ndarray, np.ndarray]:
    """The values of `along`, and a row of errors for each curve."""
    values = {"eps": sweep.eps, "h": sweep.h}.get(along)
    if values is None:
        choices = '"h"' if sweep.eps is None else '"eps" or "h"'
        raise ValueError(f"This sweep runs along {choices}, not {along!r}.")
    errors = sweep.derivative_errors if derivative else sweep.errors
    if errors is None:
        raise ValueError("This sweep has no derivatives. Run it with derivative=True.")
    return values, curves(errors, along)


class Fit(NamedTuple):
    """The slope through the errors that are `used`, or NaN with a key of `REASONS`."""

    rate: float
    used: Bool[np.ndarray, " runs"]
    reason: str = ""


def fits(sweep: Sweep, along: str, derivative: bool) -> list[Fit]:
    """The fit of each curve of `series`."""
    values, errors = series(sweep, along, derivative)
    floor = sweep.derivative_floor if derivative else sweep.floor
    stable = np.isinf(sweep.doubts.get("unstable", np.full(sweep.errors.shape, np.inf)))
    usable = np.isfinite(errors) & (errors > ABOVE_FLOOR * floor) & curves(stable, along)

    def fit(errors: np.ndarray, usable: np.ndarray, resolved: np.ndarray) -> Fit:
        whole = _line(values, errors, usable)
        if resolved[usable].all() or whole.reason == "few":
            return whole
        # The states converge even when steps pass over the strips, and the derivative does not.
        # It takes a third point to show that they do, since any two lie on a line.
        if not derivative and usable.sum() > 2 and whole.rate > 0:
            return whole
        rest = _line(values, errors, usable & resolved)
        return rest._replace(reason="unresolved") if rest.reason == "few" else rest

    return [*map(fit, errors, usable, curves(~sweep.under_resolved, along))]


def _line(values: np.ndarray, errors: np.ndarray, used: np.ndarray) -> Fit:
    x, y = np.log(values[used]), np.log(errors[used])
    if len(np.unique(x)) < 2:
        return Fit(np.nan, used, "few")
    slope, level = np.polyfit(x, y, 1)
    if np.ptp(y) < LEAST_RATE * np.ptp(x):
        return Fit(np.nan, used, "flat")
    if np.std(y - slope * x - level) > SCATTER * abs(slope) * np.ptp(x):
        return Fit(np.nan, used, "uneven")
    return Fit(float(slope), used)
