"""Listens for warnings."""

import warnings

import jax


def heard(function, *args):
    """What `function(*args)` returns, and the text of each warning that it gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = jax.block_until_ready(function(*args))
    return result, [str(warning.message) for warning in caught]
