"""Runs an algorithm that is written in NumPy, but needs the results of compiled programs.

The algorithm is a generator. It yields the name of a program with a request, and is sent the
response:

    def square_root(x: np.ndarray) -> Steps[np.ndarray]:
        for _ in range(10):
            value, slope = yield "residual", x
            x = x - value / slope
        return x

`in_python` answers it in a Python loop. `in_program` is for `jit` and `vmap`: its loop is compiled,
and resumes the generator in a callback. So the algorithm is written once, with plain branches and
loops, and costs no compilation. It must never call JAX itself.
"""

import functools
import itertools
from collections.abc import Callable, Generator
from typing import NoReturn, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, PyTree

from .._jax.internals import eval_jaxpr, host_call

T = TypeVar("T")
G = TypeVar("G")
# The arrays of requests and responses are JAX's inside a program, and NumPy's in an algorithm.
Numeric: TypeAlias = Array | np.ndarray
# An algorithm that returns a T. Its requests and responses are trees of arrays.
Steps: TypeAlias = Generator[tuple[str, PyTree], PyTree, T]
# Gives the response of the named program to a request.
Programs: TypeAlias = Callable[[str, PyTree], PyTree]

# The algorithms under way in compiled loops. A compiled loop can carry only arrays, so it holds the
# key of its generator. The key 0 stands for one that has not started.
_suspended: dict[int, Steps[object]] = {}
_keys = itertools.count(1)


def in_python(steps: Steps[T], programs: Programs) -> T:
    """The result of `steps`, when nothing is traced."""
    response = None
    while True:
        try:
            name, request = _resumed(steps, response)
        except StopIteration as end:
            return end.value
        response = programs(name, request)


def in_program(
    algorithm: Callable[[G], Steps[T]],
    given: G,
    programs: Programs,
    blanks: dict[str, PyTree],
    result: T,
    refusal: str = "An algorithm that runs on the host has no derivative.",
) -> T:
    """The result of `algorithm(given)`, as part of the program that is being traced.

    The members of a batch run in turn, so that each pays only for its own requests.

    Args:
        algorithm: Starts the generator. It runs on the host, and must hold no tracer.
        given: A tree of arrays, which the algorithm gets in NumPy.
        programs: They are traced once each, and may close over tracers.
        blanks: For the name of each program, a request of the shapes that it always gets.
        result: A tree with the shapes of the result.
        refusal: The error for an attempt to differentiate the algorithm.
    """
    # The jaxpr has the tracers that the programs close over as constants, which can be batched.
    closed = jax.make_jaxpr(lambda: _loop(algorithm, given, programs, blanks, result, refusal))()
    leaves = sequential_vmap(lambda constants: eval_jaxpr(closed.jaxpr, constants))(closed.consts)
    return jax.tree.unflatten(jax.tree.structure(result), leaves)


def _resumed(steps: Steps[T], response: PyTree) -> tuple[str, PyTree]:
    """The next request. A run that fails is full of infinities, of which NumPy must not warn."""
    with np.errstate(all="ignore"):
        return steps.send(response)


def _loop(
    algorithm: Callable[[G], Steps[T]],
    given: G,
    programs: Programs,
    blanks: dict[str, PyTree],
    result: T,
    refusal: str,
) -> T:
    """Calls the host for a request and then runs its program, until the host gives the result.

    A callback has fixed shapes. So each call takes a response of every program, and returns a
    request for every program and a result, of which all but one are zeros. An index says which.
    """
    names, finished = list(blanks), len(blanks)
    shapes = jax.eval_shape(lambda: (jnp.int32(0), jnp.int32(0), blanks, result))

    def resume(key: np.ndarray, index: np.ndarray, given: G, responses: PyTree) -> PyTree:
        _, _, requests, outcome = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        steps = _suspended.pop(int(key)) if key else algorithm(given)
        try:
            name, request = _resumed(steps, responses[names[index]] if key else None)
        except StopIteration as end:
            return 0, finished, requests, end.value
        new_key = next(_keys) % (2**31 - 1) + 1
        _suspended[new_key] = steps
        return new_key, names.index(name), requests | {name: request}, outcome

    def answer(name: str | None, requests: PyTree, responses: PyTree) -> PyTree:
        return responses if name is None else responses | {name: programs(name, requests[name])}

    def step(carry: PyTree) -> PyTree:
        key, index, responses, _ = carry
        arguments = key, index, given, responses
        key, index, requests, outcome = _on_host(resume, arguments, shapes, refusal)
        branches = [functools.partial(answer, name) for name in (*names, None)]
        return key, index, lax.switch(index, branches, requests, responses), outcome

    responses = jax.eval_shape(lambda: {name: programs(name, blanks[name]) for name in names})
    first = jax.tree.map(jnp.zeros_like, (*shapes[:2], responses, shapes[3]))
    return lax.while_loop(lambda carry: carry[1] != finished, step, first)[3]


def _on_host(function: Callable[..., PyTree], args: PyTree, shapes: PyTree, refusal: str) -> PyTree:
    """`function(*args)` at run time, on copies that it may keep. Its result has these `shapes`."""
    (leaves, structure), (kinds, result) = jax.tree.flatten(args), jax.tree.flatten(shapes)

    def flat(*views: np.ndarray) -> list[np.ndarray]:
        values = jax.tree.leaves(function(*jax.tree.unflatten(structure, map(np.array, views))))
        return [np.asarray(x, kind.dtype) for x, kind in zip(values, kinds, strict=True)]

    def refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
        raise ValueError(refusal)

    call = jax.custom_jvp(lambda *leaves: host_call(flat, kinds, *leaves))
    call.defjvp(refuse)
    return jax.tree.unflatten(result, call(*leaves))
