"""What a sweep returns."""

import dataclasses
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from .._model.outcomes import Result

# An error must exceed the reference's own this many times to tell anything of a rate.
ABOVE_FLOOR = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """The errors of a sweep, indexed `[i, j]` for `eps[i]` and `h[j]`, or `[k]` if not a grid.

    `results` has each run's result code, and `under_resolved` marks the runs whose step was too
    large for a strip. `floor` and `derivative_floor` estimate the reference's own errors.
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

    def rates(self, along: Literal["eps", "h"], *, derivative: bool = False) -> Any:
        """The least-squares slope of log error against log `along`.

        A grid gives one for each value of the other variable. The fit skips runs that failed and
        errors near the floor. With fewer than two left, the rate is NaN.
        """
        values, errors, usable = self._series(along, derivative)
        slopes = [_slope(values[ok], row[ok]) for row, ok in zip(errors, usable, strict=True)]
        return np.array(slopes) if self.errors.ndim == 2 else slopes[0]

    def _series(self, along: str, derivative: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values of `along`, a row of errors for each curve, and which of them are fitted."""
        values = {"eps": self.eps, "h": self.h}.get(along)
        if values is None:
            choices = '"h"' if self.eps is None else '"eps" or "h"'
            raise ValueError(f"This sweep runs along {choices}, not {along!r}.")
        errors = self.derivative_errors if derivative else self.errors
        if errors is None:
            raise ValueError("This sweep has no derivatives. Run it with derivative=True.")
        errors = np.atleast_2d(errors.T if along == "eps" else errors)
        floor = self.derivative_floor if derivative else self.floor
        return values, errors, np.isfinite(errors) & (errors > ABOVE_FLOOR * floor)

    def __repr__(self) -> str:
        lines = ["Sweep: errors", *self._table(False)]
        if self.derivative_errors is not None:
            lines += ["errors of the derivative", *self._table(True)]
        if self.under_resolved.any():
            lines.append("* The step does not resolve a strip.")
        return "\n".join(lines)

    def _table(self, derivative: bool) -> list[str]:
        errors = self._series("h", derivative)[1]
        cells = [
            Result(result).name.lower() if result > Result.TERMINATED else f"{error:.2e}{mark}"
            for error, result, mark in zip(
                errors.flat,
                self.results.flat,
                np.where(self.under_resolved, "*", "").flat,
                strict=True,
            )
        ]
        rows = np.reshape(cells, errors.shape).tolist()
        rates = [f"{rate:.2f}" for rate in np.atleast_1d(self.rates("h", derivative=derivative))]
        widths = [] if self.eps is None else [f"{eps:.3g}" for eps in self.eps]
        table = [["h", *(f"{h:.3g}" for h in self.h), "rate"]]
        if self.errors.ndim == 1:
            table += [["eps", *widths, ""]] * bool(widths) + [["", *rows[0], *rates]]
        else:
            table[0][0] = "eps \\ h"
            table += [[eps, *row, rate] for eps, row, rate in zip(widths, rows, rates, strict=True)]
            table += [["rate", *(f"{r:.2f}" for r in self.rates("eps", derivative=derivative)), ""]]
        width = 2 + max(len(cell) for row in table for cell in row)
        return [("  " + "".join(cell.ljust(width) for cell in row)).rstrip() for row in table]


def _slope(values: np.ndarray, errors: np.ndarray) -> float:
    if len(np.unique(values)) < 2:
        return np.nan
    return float(np.polyfit(np.log(values), np.log(errors), 1)[0])
