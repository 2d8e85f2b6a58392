"""Calls from a compiled program to the host: errors, warnings and progress bars.

JAX drops a pure callback whose result is not read. So a call gives a token, and whatever must not
be seen without the call is tied to that token.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, ArrayLike, PyTree

from .arrays import is_traced
from .compiled import compiled
from .internals import under_jit
from .reports import Token, report

if TYPE_CHECKING:
    from tqdm import tqdm

T = TypeVar("T")


def on_host(flag: ArrayLike, function: Callable[..., object], *args: PyTree) -> Token | None:
    """Calls `function` on `args` as NumPy arrays, once for a batch, if `flag` holds for any member.

    Under `vmap` every argument has the batch's axes in front, and before those the devices of a
    `shard_map`. If the values are known the call is made at once, and the result is None. Otherwise
    it is made at run time, provided that the token is `tied` to something that is read. Equal
    functions share one compilation. `function` may raise, however many devices there are. A program
    that is exported makes no call.
    """
    if not is_traced(flag) and not np.any(flag):
        return None
    args = jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, args)
    if is_traced(flag, args):
        return at_run_time(function, flag, args, True)
    function(*jax.tree.map(np.asarray, args))
    return None


@functools.partial(jax.jit, static_argnums=(0, 3))
def at_run_time(
    function: Callable[..., object], flag: Array, args: PyTree, optional: bool = False
) -> Token:
    """`on_host` from a compiled program, where an exception becomes JAX's own.

    Unless the call is `optional`, JAX refuses to export the program.
    """
    leaves, structure = jax.tree.flatten(lax.stop_gradient(args))
    return report(
        lambda *arrays: function(*jax.tree.unflatten(structure, arrays)),
        jnp.any(flag),
        *leaves,
        optional=optional,
    )


def tied(tree: T, token: ArrayLike | None) -> T:
    """`tree`, whose arrays and their derivatives cannot be computed without `token`."""
    if token is None:
        return tree
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(_selected(arrays, token), rest)


@compiled
def _selected(arrays: T, token: Token) -> T:
    # A selection, because the derivative of a sum would not depend on the token.
    return jax.tree.map(lambda x: jnp.where(token.astype(bool), x, jnp.zeros_like(x)), arrays)


def when_differentiated(
    tree: T,
    witness: PyTree,
    flag: ArrayLike,
    function: Callable[..., object],
    *args: PyTree,
    order: int = 1,
) -> T:
    """`tree`, which does `on_host(flag, function, *args)` if `witness` is differentiated, `order`
    times or more.

    JAX keeps all the inputs of a custom derivative, so the witness should be small.
    """
    floats, rest = eqx.partition(tree, eqx.is_inexact_array)
    # Under `jit`, equal calls then give one and the same jaxpr.
    token = (_jitted_token if under_jit() else _token)(function, order, witness, flag, args)
    return eqx.combine(tied(floats, token), rest) if is_traced(token) else tree


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _token(
    function: Callable[..., object], order: int, witness: PyTree, flag: ArrayLike, args: PyTree
) -> Token:
    return jnp.int32(1)


@_token.defjvp
def _token_jvp(
    function: Callable[..., object],
    order: int,
    primals: tuple[PyTree, ArrayLike, PyTree],
    tangents: object,
) -> tuple[Token, Array]:
    _, flag, args = primals
    token = _token(function, order - 1, *primals) if order > 1 else on_host(flag, function, *args)
    token = jnp.int32(1) if token is None else token
    return token, zero_from_primal(token)


_jitted_token = jax.jit(_token, static_argnums=(0, 1))


def bar(total: int | None, unit: str, **options: object) -> "tqdm":
    """A progress bar of `tqdm`, which also takes the `options`."""
    from tqdm.auto import tqdm  # The import warns in a notebook without widgets.

    return tqdm(total=total, unit=unit, **options)
