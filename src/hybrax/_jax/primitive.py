"""The JAX primitive that runs a `Program`.

Under `vmap`, JAX turns every branch of a loop into a select, so each member would pay for all
the event work of all the others on every step. This primitive instead keeps the batch axes as
a parameter. On the CPU it runs the members in SIMD lanes, or else one after another, inside one
kernel. On any other device it runs all of them in lanes. It also gives reverse mode to loops whose
length depends on the data.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from . import hosting, internals
from .cpu import blocks
from .cpu.fusion import made_safe
from .devices import EXPLICIT_AXES, advise_cpu_if_small, lower_fused
from .internals import Effects, Equation, LoweringContext, MlirValue, ShapedArray, Zero
from .lanes import in_lanes
from .program import Mask, Program, combine, merge, pick


class Batch(NamedTuple):
    """One `vmap`: its size, and which inputs have its axis in front."""

    size: int
    mask: Mask


Batches = tuple[Batch, ...]
OfArrays = Callable[..., list[Array]]


def call(program: Program, args: Sequence[Array], batches: Batches = ()) -> list[Array]:
    """Evaluates `program`, under any transformation."""
    return kernel_p.bind(*internals.varying_alike(*args), program=program, batches=batches)


def _vmapped(function: OfArrays, masks: Sequence[Mask], batches: Batches) -> OfArrays:
    for mask, batch in zip(reversed(masks), reversed(batches), strict=True):
        axes = tuple(0 if batched else None for batched in mask)
        function = jax.vmap(function, in_axes=axes, axis_size=batch.size)
    return function


def _one_by_one(function: OfArrays, mask: Mask) -> OfArrays:
    def mapped(*args: Array) -> list[Array]:
        return lax.map(lambda member: function(*merge(member, mask, args)), pick(args, mask))

    return mapped


def _suits_lanes(program: Program, batch: Batch) -> bool:
    known = not jax.export.is_symbolic_dim(batch.size)
    return program.in_lanes and known and batch.size >= blocks.FEWEST_MEMBERS


def _in_blocks(function: OfArrays, mask: Mask) -> OfArrays:
    def mapped(*args: Array) -> list[Array]:
        member = merge(
            [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in pick(args, mask)], mask, args
        )
        closed = made_safe(jax.make_jaxpr(function)(*member))
        if not blocks.fits(closed.jaxpr):
            return _one_by_one(function, mask)(*args)
        return blocks.in_blocks(closed, mask, *args)

    return mapped


def _in_turn(*args: Array, program: Program, batches: Batches) -> list[Array]:
    function = internals.jaxpr_as_fun(program.jaxpr)
    # Members that differ only in their tangents take the same branches, so they run together.
    nonlinear = len(args) - program.linear
    for batch in reversed(batches):
        symbolic = jax.export.is_symbolic_dim(batch.size)
        if any(batch.mask[:nonlinear]) and _suits_lanes(program, batch):
            function = _in_blocks(function, batch.mask)
        elif any(batch.mask[:nonlinear]) or symbolic:
            function = _one_by_one(function, batch.mask)
        else:
            function = _vmapped(function, [batch.mask], (batch,))
    return function(*args)


def _if_wanted(function: OfArrays, program: Program, batches: Batches) -> OfArrays:
    if (flag := program.origin.wanted) is None:
        return function
    sizes = tuple(batch.size for batch in batches)

    def zeros(*_: Array) -> list[Array]:
        return [jnp.zeros(sizes + aval.shape, aval.dtype) for aval in program.outputs]

    return lambda *args: lax.cond(jnp.any(args[flag]), function, zeros, *args)


def _in_lockstep(*args: Array, program: Program, batches: Batches) -> list[Array]:
    """Runs the members of all the `batches` in one set of lanes."""
    function, nonlinear = internals.jaxpr_as_fun(program.jaxpr), len(args) - program.linear
    sizes = [batch.size for batch in batches]
    if program.effects or any(map(jax.export.is_symbolic_dim, sizes)) or 0 in sizes:
        return _vmapped(function, [batch.mask for batch in batches], batches)(*args)
    while batches and not any(batches[-1].mask[:nonlinear]):
        function, batches = _vmapped(function, [batches[-1].mask], batches[-1:]), batches[:-1]
    if not batches:
        return function(*args)
    sizes, masks = sizes[: len(batches)], [*zip(*(batch.mask for batch in batches), strict=True)]

    def laid_out(x: Array, mask: Mask) -> Array:
        x = jnp.expand_dims(x, [axis for axis, own in enumerate(mask) if not own])
        member = x.shape[len(sizes) :]
        x = jnp.broadcast_to(x, (*sizes, *member)).reshape(math.prod(sizes), *member)
        return jnp.moveaxis(x, 0, -1)

    pairs = [*zip(args, masks, strict=True)]
    member = [jax.ShapeDtypeStruct(x.shape[sum(mask) :], x.dtype) for x, mask in pairs]
    closed = jax.make_jaxpr(function)(*member)
    closed = closed.replace(jaxpr=internals.pruned(closed.jaxpr))
    values = [laid_out(x, mask) if any(mask) else x for x, mask in pairs]
    results = in_lanes(closed, [*map(any, masks)], *values)
    return [jnp.moveaxis(x, -1, 0).reshape(*sizes, *x.shape[:-1]) for x in results]


def _lower_in_lockstep(
    context: LoweringContext, *args: MlirValue, program: Program, batches: Batches
) -> Sequence[MlirValue]:
    if not internals.is_exported(context):
        advise_cpu_if_small(program.jaxpr.jaxpr, [batch.size for batch in batches])
    function = functools.partial(_in_lockstep, program=program, batches=batches)
    whole = _if_wanted(function, program, batches) if batches else function
    return internals.lower(whole, context, *args)


def _threads(context: LoweringContext, program: Program, batches: Batches) -> int:
    """The threads among which to share the outermost batch."""
    if not (program.origin.hosting.threaded and batches):
        return 1
    size, mask = batches[0]
    if jax.export.is_symbolic_dim(size) or not any(mask[: len(mask) - program.linear]):
        return 1
    fewest = blocks.FEWEST_MEMBERS if _suits_lanes(program, batches[0]) else 1
    return hosting.threads_for(context, size, fewest)


def _lower_for_cpu(
    context: LoweringContext, *args: MlirValue, program: Program, batches: Batches
) -> Sequence[MlirValue]:
    function = functools.partial(_in_turn, program=program, batches=batches)
    outermost, origin = batches[0].mask if batches else (False,) * len(args), program.origin
    threads = _threads(context, program, batches)
    deferred = origin.hosting.defers([batch.size for batch in batches])
    if (deferred or threads > 1) and not program.effects and hosting.can_host(context):
        shares = [batch._replace(size=-(-batch.size // threads)) for batch in batches[:1]]
        share = functools.partial(call, program.unhosted(), batches=(*shares, *batches[1:]))
        on_host = hosting.hosted(share, outermost, threads, deferred, context)
        return internals.lower(_if_wanted(on_host, program, batches), context, *args)
    whole = _if_wanted(function, program, batches) if batches else function
    recipe = program.recipe and (program.recipe, batches, origin.wanted)
    return lower_fused(whole, outermost, recipe, context, *args)


def _impl(*args: Array, program: Program, batches: Batches) -> list[Array]:
    # A `jit` that finds a NaN calls its function again without `jit`, which would lead back here.
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        results = jax.jit(lambda *args: call(program, args, batches))(*args)
    if jax.debug_nans.value and any(np.isnan(x).any() for x in pick(results, program.floats)):
        raise FloatingPointError("invalid value (nan) encountered in a run or in its derivative")
    return results


def _abstract_eval(
    *args: ShapedArray, program: Program, batches: Batches
) -> tuple[list[ShapedArray], Effects]:
    sizes = tuple(batch.size for batch in batches)
    avals = [internals.shaped_like(args[0], sizes + x.shape, x.dtype) for x in program.outputs]
    return avals, program.effects


def _batch(
    size: int,
    args: Sequence[Array],
    axes: Sequence[int | None],
    *,
    program: Program,
    batches: Batches,
) -> tuple[list[Array], list[int | None]]:
    mask = tuple(axis is not None for axis in axes)
    if not any(mask):
        return call(program, args, batches), [None] * len(program.outputs)
    if any(jax.typeof(args[i]).sharding.spec[axis] for i, axis in enumerate(axes) if mask[i]):
        raise ValueError(EXPLICIT_AXES)
    pairs = zip(args, axes, strict=True)
    moved = [arg if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in pairs]
    results = call(program, moved, (Batch(size, mask), *batches))
    return results, [0] * len(results)


def _jvp(
    args: Sequence[Array], tangents: Sequence[Array | Zero], *, program: Program, batches: Batches
) -> tuple[list[Array], list[Array | Zero]]:
    wrt = tuple(
        not isinstance(tangent, Zero) and aval.size > 0
        for tangent, aval in zip(tangents, program.inputs, strict=True)
    )
    given = cast(list[Array], pick(tangents, wrt))
    masks = [batch.mask + tuple(pick(batch.mask, wrt)) for batch in batches]

    if not any(wrt):
        results = call(program, args, batches)
        pushed = [jnp.zeros_like(result) for result in pick(results, program.floats)]
    elif program.prefers_jacobian(wrt):
        everything = call(program.jacobian(wrt), args, batches)
        results, columns = everything[: len(program.outputs)], everything[len(program.outputs) :]
        masks = [(True, *pick(batch.mask, wrt)) for batch in batches]
        pushed = _vmapped(combine, masks, batches)(columns, *given)
    else:
        results = call(program, args, batches)
        widened = tuple(Batch(b.size, mask) for b, mask in zip(batches, masks, strict=True))
        pushed = call(program.tangent(wrt), [*args, *given], widened)

    zeros = [Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, merge(pushed, program.floats, zeros)


def _transpose(
    cotangents: Sequence[Array | Zero], *args: Array, program: Program, batches: Batches
) -> list[Array | None]:
    if program.transpose is None:
        raise NotImplementedError("A simulation is not linear, so it has no transpose.")
    seeded = tuple(not isinstance(cotangent, Zero) for cotangent in cotangents)
    count = len(args) - program.linear
    if not any(seeded):
        return [None] * len(args)
    widened = tuple(Batch(b.size, b.mask[:count] + (True,) * sum(seeded)) for b in batches)
    seeds = [cotangent for cotangent in cotangents if not isinstance(cotangent, Zero)]
    gradients = call(program.transpose(seeded), [*args[:count], *seeds], widened)
    summed: list[Array | None] = [None] * count
    for index, gradient in enumerate(gradients, count):
        shared = tuple(axis for axis, batch in enumerate(batches) if not batch.mask[index])
        summed.append(gradient.sum(shared) if internals.is_undefined_primal(args[index]) else None)
    return summed


def _drop_unused(used: list[bool], equation: Equation) -> tuple[list[bool], Equation | None]:
    """Unread results, above all the event log, are then never stored."""
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    if not all(used):
        params = {**equation.params, "program": equation.params["program"].select(tuple(used))}
        equation = equation.replace(outvars=pick(equation.outvars, used), params=params)
    return [True] * len(equation.invars), equation


kernel_p = internals.define_primitive(
    "hybrax_kernel",
    impl=_impl,
    abstract_eval=_abstract_eval,
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
    dce=_drop_unused,
    inline=_in_turn,
    lower=_lower_in_lockstep,
    lower_for_cpu=_lower_for_cpu,
)
