"""Tells the constants of a jaxpr apart."""

from collections.abc import Hashable

import numpy as np
from jaxtyping import ArrayLike

from .internals import ShapedArray


def constant_key(value: ArrayLike, kind: ShapedArray) -> Hashable:
    """A key that two constants share only if they are the same, bit for bit.

    Their text would not do: it drops digits, as many as `np.set_printoptions` says. Nor would
    equality, to which 0.0 is −0.0. A larger array is known by its identity.
    """
    if kind.shape or not isinstance(kind.dtype, np.dtype):
        return id(value)
    return kind.dtype, np.asarray(value, kind.dtype).tobytes()
