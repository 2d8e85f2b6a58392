"""Lets a program know whether it is being differentiated."""

import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, PyTree


@jax.custom_jvp
def is_differentiated(witness: PyTree) -> Bool[Array, ""]:
    """Whether some leaf of `witness` depends on what `jvp` or `grad` perturbs.

    It is for deciding on a warning. A value that reads it would differ under a derivative.
    """
    return jnp.array(False)


@is_differentiated.defjvp
def _true(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Array, Array]:
    true = jnp.array(True)
    return true, zero_from_primal(true)
