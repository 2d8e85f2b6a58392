"""What a continuation returns."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from .result import Orbit

# The reasons for which a branch is complete.
COMPLETE = ("bound", "closed", "merged")


class Bifurcation(NamedTuple):
    """A point at which a multiplier meets the unit circle, or the sequence of events changes.

    For the first, `kind` is "period doubling", "fold", "Neimark-Sacker" or "branch point", the last
    for +1 where another branch crosses. For the second it is "grazing", "grazing-sliding",
    "crossing-sliding", "switching-sliding", "adding-sliding" or "border collision". `orbit` is the
    one at the parameter's `value`.
    """

    kind: str
    value: float
    orbit: Orbit


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """Orbits along a curve, in the order met, with the bifurcations among them.

    Attributes:
        parameter: The name of the parameter.
        values: Its value at each orbit.
        orbits: The orbits.
        bifurcations: Those that were located.
        reason: Why the branch ends, in a word.
        message: The same in full.
        branches: All those that were switched to, in order of birth. Each starts at a bifurcation.
        critical: For a curve of bifurcations, the value of the second parameter at which each orbit
            has its bifurcation. Otherwise None.
    """

    parameter: str
    values: np.ndarray
    orbits: tuple[Orbit, ...]
    bifurcations: tuple[Bifurcation, ...]
    reason: str
    message: str
    branches: tuple["Branch", ...] = ()
    critical: np.ndarray | None = None
    _curve: tuple[str, str] | None = None  # The kind of those bifurcations, and that parameter.

    @property
    def ok(self) -> bool:
        """Whether it was followed to a bound, round a loop, or into an orbit of shorter period."""
        return self.reason in COMPLETE

    @property
    def x0s(self) -> PyTree:
        """The `x0` of each orbit, stacked."""
        vectors = np.array([orbit._vector for orbit in self.orbits])
        layout = self.orbits[0]._layout if self.orbits else None
        return vectors if layout is None else layout.tree(vectors)

    @property
    def periods(self) -> np.ndarray:
        """The period of each orbit."""
        return np.array([orbit.period for orbit in self.orbits])

    @property
    def multipliers(self) -> np.ndarray:
        """The multipliers of each orbit."""
        return np.array([orbit.multipliers for orbit in self.orbits])

    @property
    def stable(self) -> np.ndarray:
        """Whether each orbit is stable."""
        return np.array([orbit.stable for orbit in self.orbits])

    def __repr__(self) -> str:
        what = "Branch" if self._curve is None else f"{self._curve[0].capitalize()} curve"
        lines = [f"{what} of {len(self.orbits)} orbits: {self.message}"]
        for kind, value, orbit in self.bifurcations:
            period = float(orbit.period)
            lines.append(f"  {kind} at {self.parameter} = {value:.8g}, period {period:.8g}")
        return "\n".join([*lines, *map(repr, self.branches)])
