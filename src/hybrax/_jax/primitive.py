"""The JAX primitive that runs a `Program`.

Under `vmap`, JAX turns every branch of a loop into a select, so each member would pay for all
the event work of all the others on every step. This primitive instead keeps the batch axes as
a parameter, and on the CPU runs the members one after another inside one kernel. It also gives
reverse mode to loops whose length depends on the data.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

from .devices import lower_fused
from .program import Mask, Program, merge, pick


class Batch(NamedTuple):
    """One `vmap`: its size, and which inputs have its axis in front."""

    size: int
    mask: Mask


Batches = tuple[Batch, ...]

kernel_p = jex.Primitive("hybrax_kernel")
kernel_p.multiple_results = True


def call(program: Program, args: Sequence[Array]) -> list[Array]:
    """Evaluates `program`, under any transformation."""
    return kernel_p.bind(*args, program=program, batches=())


def _vmapped(function: Callable[..., Any], masks: Sequence[Mask], batches: Batches) -> Any:
    for mask, batch in zip(reversed(masks), reversed(batches), strict=True):
        axes = tuple(0 if batched else None for batched in mask)
        function = jax.vmap(function, in_axes=axes, axis_size=batch.size)
    return function


def _one_by_one(function: Callable[..., Any], mask: Mask) -> Callable[..., Any]:
    def mapped(*args: Array) -> Any:
        return lax.map(lambda member: function(*merge(member, mask, args)), pick(args, mask))

    return mapped


def _in_lockstep(*args: Array, program: Program, batches: Batches) -> list[Array]:
    function = jex.jaxpr_as_fun(program.jaxpr)
    return _vmapped(function, [batch.mask for batch in batches], batches)(*args)


def _lower_for_cpu(context: Any, *args: Any, program: Program, batches: Batches) -> Any:
    function = jex.jaxpr_as_fun(program.jaxpr)
    # Members that differ only in their tangents take the same branches, so they run together.
    steering = len(args) - program.linear
    for batch in reversed(batches):
        if any(batch.mask[:steering]):
            function = _one_by_one(function, batch.mask)
        else:
            function = jax.vmap(function, tuple(0 if batched else None for batched in batch.mask))
    outermost = batches[0].mask if batches else (False,) * len(args)
    return lower_fused(function, outermost, context, *args)


def _impl(*args: Array, program: Program, batches: Batches) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(kernel_p.bind, program=program, batches=batches))(*args)


def _abstract_eval(*args: Any, program: Program, batches: Batches) -> list[Any]:
    sizes = tuple(batch.size for batch in batches)
    return [jax.core.ShapedArray(sizes + out.shape, out.dtype) for out in program.outputs]


def _batch(
    args: Sequence[Array], axes: Sequence[int | None], *, program: Program, batches: Batches
) -> tuple[list[Array], list[int]]:
    mask = tuple(axis is not None for axis in axes)
    args = [
        arg if axis is None else jnp.moveaxis(arg, axis, 0)
        for arg, axis in zip(args, axes, strict=True)
    ]
    batch = Batch(len(pick(args, mask)[0]), mask)
    results = kernel_p.bind(*args, program=program, batches=(batch, *batches))
    return results, [0] * len(results)


def _jvp(
    args: Sequence[Array], tangents: Sequence[Any], *, program: Program, batches: Batches
) -> tuple[list[Array], list[Any]]:
    wrt = tuple(
        not isinstance(tangent, ad.Zero) and kind.size > 0
        for tangent, kind in zip(tangents, program.inputs, strict=True)
    )
    tangents = pick(tangents, wrt)
    masks = [batch.mask + tuple(pick(batch.mask, wrt)) for batch in batches]

    if not any(wrt):
        results = kernel_p.bind(*args, program=program, batches=batches)
        pushed = [jnp.zeros_like(result) for result in pick(results, program.floats)]
    elif program.prefers_jacobian(wrt):
        everything = kernel_p.bind(*args, program=program.jacobian(wrt), batches=batches)
        results, columns = everything[: len(program.outputs)], everything[len(program.outputs) :]
        masks = [(True, *pick(batch.mask, wrt)) for batch in batches]
        pushed = _vmapped(_combine, masks, batches)(columns, *tangents)
    else:
        results = kernel_p.bind(*args, program=program, batches=batches)
        widened = tuple(Batch(b.size, mask) for b, mask in zip(batches, masks, strict=True))
        pushed = kernel_p.bind(*args, *tangents, program=program.tangent(wrt), batches=widened)

    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, merge(pushed, program.floats, zeros)


def _combine(columns: Sequence[Array], *tangents: Array) -> list[Array]:
    """Each Jacobian, stored column by column, times the tangent."""
    products = []
    for column in columns:
        weights = jnp.concatenate([tangent.ravel().astype(column.dtype) for tangent in tangents])
        products.append((weights.reshape((-1,) + (1,) * (column.ndim - 1)) * column).sum(0))
    return products


def _transpose(
    cotangents: Sequence[Any], *args: Any, program: Program, batches: Batches
) -> list[Array | None]:
    if program.transpose is None:
        raise NotImplementedError("A simulation is not linear, so it has no transpose.")
    seeded = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    count = len(args) - program.linear
    if not any(seeded):
        return [None] * len(args)
    gradients = kernel_p.bind(
        *args[:count],
        *pick(cotangents, seeded),
        program=program.transpose(seeded),
        batches=tuple(Batch(b.size, b.mask[:count] + (True,) * sum(seeded)) for b in batches),
    )
    summed: list[Array | None] = [None] * count
    for index, gradient in enumerate(gradients, count):
        shared = tuple(axis for axis, batch in enumerate(batches) if not batch.mask[index])
        summed.append(gradient.sum(shared) if ad.is_undefined_primal(args[index]) else None)
    return summed


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Unread results, above all the event log, are then never stored."""
    equation = rest[-1]  # Versions of JAX differ in what they pass before it.
    if not any(used):
        return [False] * len(equation.invars), None
    if not all(used):
        params = {**equation.params, "program": equation.params["program"].select(tuple(used))}
        equation = equation.replace(outvars=pick(equation.outvars, used), params=params)
    return [True] * len(equation.invars), equation


kernel_p.def_impl(_impl)
kernel_p.def_abstract_eval(_abstract_eval)
batching.primitive_batchers[kernel_p] = _batch
ad.primitive_jvps[kernel_p] = _jvp
ad.primitive_transposes[kernel_p] = _transpose
pe.dce_rules[kernel_p] = _drop_unused
mlir.register_lowering(kernel_p, mlir.lower_fun(_in_lockstep, multiple_results=True))
mlir.register_lowering(kernel_p, _lower_for_cpu, platform="cpu")
