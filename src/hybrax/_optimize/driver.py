"""Runs a search, which is a generator that yields the name of a program and its argument.

Outside `jit` and `vmap` that is a Python loop. Inside, the loop is compiled, and resumes the
generator in a callback. So the search is written once, in NumPy, and never calls JAX itself.
"""

import functools
import itertools
from collections.abc import Callable, Generator
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import PyTree

from .._jax.arrays import is_traced
from .._jax.compiled import compiled
from .._jax.internals import eval_jaxpr, host_call
from .programs import PROGRAMS, Plan

T = TypeVar("T")
Steps = Generator[tuple[str, Any], Any, T]
# A search takes the plan, of which it reads only what is static, and the numbers it is given.
Search = Callable[[Any, Any], Steps[Any]]

# On loops nested this deep, hoisting their invariants is a large part of the compilation. XLA
# ignores a name that it does not know, so a new name for the pass would cost only time.
OPTIONS = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}

# The searches under way in compiled loops. A loop outlives its tracing, so it holds only a key.
_searches: dict[int, Steps[Any]] = {}
_keys = itertools.count(1)


def drive(search: Search, plan: Plan, given: Any, blanks: dict[str, Any], result: Any) -> Any:
    """The result of `search`. `blanks` has a request for each program that it may ask for.

    `result` has the shapes of the result.
    """
    if is_traced(plan, given):
        return _traced(search, plan, given, blanks, result)
    # Each call would otherwise copy the plan's numbers to the device.
    plan, programs = jax.tree.map(lambda x: jnp.asarray(x) if _is_number(x) else x, plan), {}
    for name, blank in blanks.items():  # They compile side by side.
        programs[name], _ = PROGRAMS[name].ahead(plan, blank, options=OPTIONS)
        if programs[name] is PROGRAMS[name]:  # Some callback reads a traced value.
            return _traced(search, plan, given, blanks, result)
    steps, response = search(plan, jax.tree.map(np.asarray, given)), None
    while True:
        try:
            name, request = _resumed(steps, response)
        except StopIteration as end:
            return jax.device_put(end.value)
        response = programs[name](plan, request)


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc" or type(leaf) is float


def _resumed(steps: Steps[Any], response: Any) -> tuple[str, Any]:
    with np.errstate(all="ignore"):
        return steps.send(response)


@compiled
def _traced(search: Search, plan: Plan, given: Any, blanks: dict[str, Any], result: Any) -> Any:
    """The members of a batch search in turn, so that each pays only for its own runs."""
    closed = jax.make_jaxpr(lambda: _loop(search, plan, given, blanks, result))()
    leaves = sequential_vmap(lambda constants: eval_jaxpr(closed.jaxpr, constants))(closed.consts)
    return jax.tree.unflatten(jax.tree.structure(result), leaves)


def _on_host(function: Callable[..., PyTree], shapes: PyTree, *args: PyTree) -> PyTree:
    """`function(*args)` at run time, on copies that it may keep. Its result has these `shapes`."""
    (leaves, structure), (kinds, result) = jax.tree.flatten(args), jax.tree.flatten(shapes)

    def flat(*views: np.ndarray) -> list[np.ndarray]:
        values = jax.tree.leaves(function(*jax.tree.unflatten(structure, map(np.array, views))))
        return [np.asarray(x, kind.dtype) for x, kind in zip(values, kinds, strict=True)]

    call = jax.custom_jvp(lambda *leaves: host_call(flat, kinds, *leaves))
    call.defjvp(_no_derivative)
    return jax.tree.unflatten(result, call(*leaves))


def _no_derivative(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise ValueError(
        "optimize cannot be differentiated. Pass its arguments through lax.stop_gradient, and "
        "differentiate a simulation of the optimum."
    )


def _loop(search: Search, plan: Plan, given: Any, blanks: dict[str, Any], result: Any) -> Any:
    names, running = list(blanks), len(blanks)
    shapes = jax.eval_shape(lambda: (jnp.int32(0), jnp.int32(0), blanks, result))
    # The callback must not keep a tracer.
    static = jax.tree.map(lambda x: jax.typeof(x) if is_traced(x) else x, plan)

    def resume(key: Any, last: Any, given: Any, responses: dict[str, Any]) -> Any:
        _, _, requests, outcome = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        key, response = int(key), responses[names[int(last)]] if int(key) else None
        steps = _searches.pop(key) if key else search(static, given)
        try:
            name, request = _resumed(steps, response)
        except StopIteration as end:
            return np.int32(0), np.int32(running), requests, end.value
        _searches[key := next(_keys) % (2**31 - 1) + 1] = steps
        return np.int32(key), np.int32(names.index(name)), requests | {name: request}, outcome

    def answer(name: str, requests: dict[str, Any], responses: dict[str, Any]) -> dict[str, Any]:
        return responses | {name: PROGRAMS[name](plan, requests[name])}

    def step(carry: Any) -> Any:
        key, last, responses, _ = carry
        key, index, requests, outcome = _on_host(resume, shapes, key, last, given, responses)
        branches: list[Any] = [
            *(functools.partial(answer, name) for name in names),
            lambda _, same: same,
        ]
        return key, index, lax.switch(index, branches, requests, responses), outcome

    responses = jax.eval_shape(lambda: {name: PROGRAMS[name](plan, blanks[name]) for name in names})
    first = jax.tree.map(jnp.zeros_like, (*shapes[:2], responses, shapes[3]))
    return lax.while_loop(lambda carry: carry[1] != running, step, first)[3]
