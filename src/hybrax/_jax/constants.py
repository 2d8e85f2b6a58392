"""Tells the constants of a jaxpr apart."""

from collections.abc import Hashable

import numpy as np
from jaxtyping import ArrayLike

from .internals import ShapedArray


def constant_key(value: ArrayLike, aval: ShapedArray) -> Hashable:
    """A key that two constants share only if they are the same, bit for bit.

    Their text would not do: it drops digits, as many as `np.set_printoptions` says. Nor would
    equality, to which 0.0 is −0.0. A larger array is known by its identity.
    """
    if aval.shape or not isinstance(aval.dtype, np.dtype):
        return id(value)
    return aval.dtype, np.asarray(value, aval.dtype).tobytes()
