"""Floquet multipliers, and what they say of stability."""

import functools
from typing import NamedTuple, TypeVar

import numpy as np

from .._shooting.driver import Numeric
from .segment import finite
from .shooting import OrbitFit, OrbitProblem

A = TypeVar("A", bound=Numeric)

# A second multiplier this close to 1 may form a Jordan block with the trivial one.
ISOLATED = 1e-2
# A constraint is conserved if a period changes its gradient by less than this part. A direction
# adds to the trivial ones if more than this part of it is new.
CONSERVED, INDEPENDENT = 1e-3, 1e-6


class Spectrum(NamedTuple):
    """The multipliers, largest modulus first, and which of them are trivial."""

    multipliers: np.ndarray
    trivial: np.ndarray

    @property
    def moduli(self) -> np.ndarray:
        """Their moduli, with zero for the trivial ones."""
        return np.where(self.trivial, 0, abs(self.multipliers))

    @property
    def ranked(self) -> np.ndarray:
        """The `moduli` in rising order, in which each is continuous along a branch."""
        return np.sort(self.moduli)

    @property
    def error(self) -> float:
        """How far the trivial ones are from 1, which shows the error of the others."""
        return np.where(self.trivial, abs(self.multipliers - 1), 0).sum()


def product(jacobians: A) -> A:
    """The Jacobian of segments that are run one after another."""
    return functools.reduce(lambda earlier, later: later @ earlier, jacobians)


def spectrum(
    problem: OrbitProblem, fit: OrbitFit, jacobians: Numeric, velocity: Numeric
) -> Spectrum:
    """That of the product M of `jacobians`. Unless it is forced, M f = f for the `velocity` f.

    Projecting f out of M turns the trivial multiplier into zero and keeps the others, even beside
    a second one at 1, where the eigenvalues of M itself have only half their digits.
    """
    matrix = finite(product(jacobians) * fit.ratios)
    if problem.drifting or len(fit.levels):
        return _reduced(problem, fit, matrix)
    values, places = _eigenvalues(matrix), np.arange(len(matrix))
    if problem.forced:
        return _sorted(values, places < 0)
    # An isolated trivial multiplier is safe to take from M, which needs no accurate f.
    if np.sum(abs(values - 1) < ISOLATED) == 1:
        return _sorted(values, places == abs(values - 1).argmin())

    along = finite(velocity / fit.scale)
    along = along if along.any() else np.ones_like(along)
    along = along / np.linalg.norm(along)
    values = _eigenvalues(matrix - np.outer(along, along @ matrix))
    trivial = places == abs(values).argmin()
    return _sorted(np.where(trivial, along @ matrix @ along, values), trivial)


def _reduced(problem: OrbitProblem, fit: OrbitFit, matrix: np.ndarray) -> Spectrum:
    """The same with more to project out, each with a multiplier of 1.

    M leaves the symmetries of a drift in place, and Mᵀ the gradient of a conserved constraint.
    """
    scale = fit.scale
    normals = fit.normals * scale
    change = np.linalg.norm(normals @ matrix - normals, axis=1)
    conserved = change <= CONSERVED * np.linalg.norm(normals, axis=1)
    directions = [
        *(fit.drift.projector[:, state] / scale for state in problem.drifting),
        *np.where(conserved[:, None], normals, 0),
        (0 if problem.forced else 1) * fit.heading / scale,
    ]
    across = np.eye(len(scale), dtype=scale.dtype)
    for direction in directions:
        rest = across @ direction
        new = np.linalg.norm(rest) > INDEPENDENT * np.linalg.norm(direction)
        along = np.where(new, finite(rest / np.linalg.norm(rest)), 0)
        across = across - np.outer(along, along)
    values = _eigenvalues(across @ matrix @ across)
    places = abs(values).argsort().argsort()
    trivial = places < len(scale) - np.trace(across) - 0.5
    # The last direction is the flow, whose multiplier shows the error of the others.
    one = np.where((places == 0) & new, along @ matrix @ along, 1).astype(values.dtype)
    return _sorted(np.where(trivial, one, values), trivial)


def _sorted(multipliers: np.ndarray, trivial: np.ndarray) -> Spectrum:
    sequence = np.lexsort((-multipliers.imag, -abs(multipliers)))
    return Spectrum(multipliers[sequence], trivial[sequence])


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.eigvals(finite(matrix)).astype(np.result_type(matrix, np.complex64))
