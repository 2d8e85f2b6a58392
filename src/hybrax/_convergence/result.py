"""What a sweep returns."""

import dataclasses
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from .._model.outcomes import Result

# An error must exceed the reference's own this many times to tell anything of a rate.
ABOVE_FLOOR = 10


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
    """

    eps: Float[np.ndarray, " widths"] | None
    h: Float[np.ndarray, " steps"]
    errors: Float[np.ndarray, "*cells"]
    derivative_errors: Float[np.ndarray, "*cells"] | None
    results: Int[np.ndarray, "*cells"]
    under_resolved: Bool[np.ndarray, "*cells"]
    floor: float
    derivative_floor: float

    @property
    def failed(self) -> Bool[np.ndarray, "*cells"]:
        """The runs that failed. Their errors are NaN."""
        return self.results > Result.TERMINATED

    def rates(self, along: Literal["eps", "h"], *, derivative: bool = False) -> float | np.ndarray:
        """The least-squares slope of log error against log `along`.

        The fit skips runs that failed and errors near the floor. For example, `grid.rates("h")`.

        Returns:
            The slope, or for a grid one for each value of the other variable. It is NaN if fewer
            than two errors are left to fit.
        """
        values, errors, usable = series(self, along, derivative)
        slopes = [_slope(values[ok], row[ok]) for row, ok in zip(errors, usable, strict=True)]
        return np.array(slopes) if self.errors.ndim == 2 else slopes[0]

    def __repr__(self) -> str:
        lines = ["Sweep: errors", *self._table(False)]
        if self.derivative_errors is not None:
            lines += ["errors of the derivative", *self._table(True)]
        if self.under_resolved.any():
            lines.append("* The step does not resolve a strip.")
        return "\n".join(lines)

    def _table(self, derivative: bool) -> list[str]:
        def rates_along(along: Literal["eps", "h"]) -> list[str]:
            return [f"{rate:.2f}" for rate in np.ravel(self.rates(along, derivative=derivative))]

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
        width = 2 + max(len(cell) for row in table for cell in row)
        return [("  " + "".join(cell.ljust(width) for cell in row)).rstrip() for row in table]


def series(sweep: Sweep, along: str, derivative: bool) -> tuple[np.ndarray, ...]:
    """The values of `along`, a row of errors for each curve, and which of them are fitted."""
    values = {"eps": sweep.eps, "h": sweep.h}.get(along)
    if values is None:
        choices = '"h"' if sweep.eps is None else '"eps" or "h"'
        raise ValueError(f"This sweep runs along {choices}, not {along!r}.")
    errors = sweep.derivative_errors if derivative else sweep.errors
    if errors is None:
        raise ValueError("This sweep has no derivatives. Run it with derivative=True.")
    errors = np.atleast_2d(errors.T if along == "eps" else errors)
    floor = sweep.derivative_floor if derivative else sweep.floor
    return values, errors, np.isfinite(errors) & (errors > ABOVE_FLOOR * floor)


def _slope(values: np.ndarray, errors: np.ndarray) -> float:
    if len(np.unique(values)) < 2:
        return np.nan
    return float(np.polyfit(np.log(values), np.log(errors), 1)[0])
