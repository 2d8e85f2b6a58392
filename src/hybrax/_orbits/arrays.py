"""One search, in two array libraries.

Under `jit` or `vmap` the search is JAX code. Otherwise the same code runs in NumPy, so that only
the simulation is compiled, and every later search and continuation of that model reuses it.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._jax.arrays import is_traced

T = TypeVar("T")
Arr = Any  # An array of NumPy or of JAX.


def library(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is an array of JAX, and else NumPy."""
    others = (leaf for leaf in jax.tree.leaves(trees) if type(leaf) is not np.ndarray)
    return jnp if any(isinstance(leaf, jax.Array) for leaf in others) else np


def to_host(tree: T) -> T:
    """`tree` in NumPy, unless it is traced."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def take(tree: T, index: Any) -> T:
    """Entry `index` of every leaf."""
    xp = library(tree, index)
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[index], tree)


def append(tree: T, *members: T) -> T:
    """`tree` with `members` as further entries of every leaf."""
    xp = library(tree, members)
    return jax.tree.map(
        lambda rows, *more: xp.concatenate([rows, xp.stack(more).astype(rows.dtype)]),
        tree,
        *members,
    )


def either(condition: Arr, chosen: T, otherwise: T) -> T:
    """One of two trees of the same shapes."""
    if not is_traced(condition):
        return chosen if condition else otherwise
    return lax.cond(condition, lambda: like(chosen, otherwise), lambda: otherwise)


def switch(index: Arr, updates: Sequence[Callable[[T], T]], state: T) -> T:
    """`state` after one of `updates`, which keep its shapes."""
    if not is_traced(index):
        return like(updates[int(index)](state), state)
    branches = [lambda state, f=f: like(f(state), state) for f in updates]
    return lax.switch(index, branches, state)


def cond(condition: Arr, yes: Callable[[T], T], no: Callable[[T], T], state: T) -> T:
    """`state` after one of two updates."""
    return switch(library(condition).asarray(condition, np.int32), [no, yes], state)


def repeat(running: Callable[[T], Arr], step: Callable[[T], T], state: T) -> T:
    """Steps `state` while it is `running`."""
    if is_traced(state):
        return lax.while_loop(running, step, state)
    while running(state):
        state = step(state)
    return state


def each(function: Callable[[Any], T], rows: Any) -> T:
    """`function` of each row, stacked."""
    if is_traced(rows):
        return lax.map(function, rows)
    results = [function(take(rows, k)) for k in range(len(jax.tree.leaves(rows)[0]))]
    return jax.tree.map(lambda *leaves: library(leaves).stack(leaves), *results)


def finite(values: Arr, instead: float = 0) -> Arr:
    """`values`, with `instead` where they are not finite."""
    xp = library(values)
    return xp.where(xp.isfinite(values), values, instead)


def like(tree: T, template: T) -> T:
    """`tree` in the dtypes of `template`."""
    xp = library(tree, template)
    return jax.tree.map(lambda a, b: a if a is b else xp.asarray(a, b.dtype), tree, template)
