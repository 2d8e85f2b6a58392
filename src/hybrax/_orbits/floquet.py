"""Floquet multipliers, and what they say of stability."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.arrays import is_traced
from .arrays import Arr, finite, library

# A second multiplier this close to 1 may form a Jordan block with the trivial one.
ISOLATED = 1e-2


class Spectrum(NamedTuple):
    """The multipliers, largest modulus first, and which of them is trivial."""

    multipliers: Arr
    trivial: Arr

    @property
    def moduli(self) -> Arr:
        """Their moduli, with zero for the trivial one."""
        xp = library(self)
        counted = ~self.trivial & (self.multipliers != 0)
        return xp.where(counted, abs(xp.where(counted, self.multipliers, 1)), 0)

    @property
    def ranked(self) -> Arr:
        """The `moduli` in rising order, in which each is continuous along a branch."""
        return library(self).sort(self.moduli)

    @property
    def drift(self) -> Arr:
        """How far the trivial one is from 1, which shows the error of the others."""
        return library(self).where(self.trivial, abs(self.multipliers - 1), 0).sum()


def product(jacobians: Arr) -> Arr:
    """The Jacobian of segments that are run one after another."""
    return functools.reduce(lambda earlier, later: later @ earlier, jacobians)


def spectrum(jacobians: Arr, velocity: Arr, scale: Arr, forced: bool) -> Spectrum:
    """That of the product M of `jacobians`. Unless `forced`, M f = f for the `velocity` f.

    Projecting f out of M turns the trivial multiplier into zero and keeps the others, even beside
    a second one at 1, where the eigenvalues of M itself have only half their digits.
    """
    xp = library(jacobians, velocity, scale)
    matrix = finite(product(jacobians) * scale[None, :] / scale[:, None])
    n = len(matrix)
    if forced:
        return _sorted(_eigenvalues(matrix, matrix), xp.zeros(n, bool))

    along = finite(velocity / scale)
    along = xp.where((along == 0).all(), 1, along)
    along = along / xp.linalg.norm(along)
    across = matrix - along[:, None] * (along @ matrix)[None]
    whole, deflated = _eigenvalues(matrix, across), _eigenvalues(across, across)

    # An isolated trivial multiplier is safe to take from M, which needs no accurate f.
    isolated = (abs(whole - 1) < ISOLATED).sum() == 1
    trivial = xp.arange(n) == xp.where(isolated, abs(whole - 1).argmin(), abs(deflated).argmin())
    one = xp.where(isolated, whole, (along @ matrix @ along).astype(whole.dtype))
    one = jax.lax.stop_gradient(one) if is_traced(one) else one
    return _sorted(xp.where(trivial, one, xp.where(isolated, whole, deflated)), trivial)


def _sorted(multipliers: Arr, trivial: Arr) -> Spectrum:
    xp = library(multipliers, trivial)
    fixed = jax.lax.stop_gradient(multipliers) if is_traced(multipliers) else multipliers
    sequence = xp.lexsort((-fixed.imag, -abs(fixed)))
    return Spectrum(multipliers[sequence], trivial[sequence])


def _eigenvalues(matrix: Arr, varying: Arr) -> Arr:
    """The eigenvalues of `matrix`, with the derivatives that they have in `varying`."""
    if library(matrix) is np:
        return np.linalg.eigvals(matrix).astype(np.result_type(matrix, np.complex64))
    return _following(jnp.linalg.eigvals(jax.lax.stop_gradient(matrix)), varying)


@jax.custom_jvp
def _following(values: Arr, matrix: Arr) -> Arr:
    return values


@_following.defjvp
def _perturbed(primals: Any, tangents: Any) -> tuple[Arr, Arr]:
    """dμ = wᴴ dM v / wᴴ v, for the null vectors w and v of M − μI.

    JAX's own rule inverts the matrix of all eigenvectors, which a reset that loses rank can make
    singular.
    """
    values, matrix = primals

    def gradient(value: Arr) -> Arr:
        identity = jnp.eye(len(matrix), dtype=value.dtype)
        left, _, right = jnp.linalg.svd(matrix.astype(value.dtype) - value * identity)
        w, v = left[:, -1].conj(), right[-1].conj()
        return finite(w[:, None] * v[None] / (w @ v))

    gradients = jax.lax.map(gradient, values)
    return values, (gradients * tangents[1].astype(values.dtype)[None]).sum((1, 2))
