"""Everything that hybrax uses of JAX and Equinox outside their stable interfaces."""

import contextlib
import contextvars
import functools
import itertools
import math
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeVar, cast

import jax
import jax.extend.core as jex
import numpy as np
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, ArrayLike, DTypeLike

T = TypeVar("T")

Tracer = jax.core.Tracer
ShapedArray = jax.core.ShapedArray
Jaxpr = jex.Jaxpr
ClosedJaxpr = jex.ClosedJaxpr
Literal = jex.Literal
Var = jex.Var
Atom = Var | Literal  # What an equation reads.
Equation = jex.JaxprEqn
LoweringContext = mlir.LoweringRuleContext
MlirValue = mlir.ir.Value
Zero = ad.Zero
is_undefined_primal = ad.is_undefined_primal
jaxpr_as_fun = jex.jaxpr_as_fun
eval_jaxpr = jax.core.eval_jaxpr
jaxprs_in_params = jex.jaxprs_in_params
Effects = jex.Effects
# An array, or what stands for one where only its shape and its dtype matter.
ArrayOrShape = Array | jax.ShapeDtypeStruct | ShapedArray
# A function that the host runs, from NumPy arrays to NumPy arrays.
OnHost = Callable[..., Sequence[np.ndarray]]


class _Axis(Protocol):
    """What a batching rule is told of the axis of its `vmap`."""

    size: int
    explicit_mesh_axis: object


@jax.custom_batching.custom_vmap
def unvmap_any(flags: Array) -> Array:
    """As `jnp.any`, over the axes of every `vmap` too."""
    return flags.any()


unvmap_any.def_vmap(lambda size, batched, flags: (unvmap_any(flags), False))


def aval_of(atom: Atom) -> ShapedArray:
    """The abstract value of an atom that is an array: its shape and its dtype."""
    return cast(ShapedArray, atom.aval)


def apply(equation: Equation, *args: object) -> list[Array]:
    """The results of an equation's primitive on `args`."""
    primitive = equation.primitive
    tracks = getattr(getattr(jax._src.config, "_check_vma", None), "value", True)
    if primitive.name == "pvary" and not tracks:  # See `on_one_device`.
        return cast(list[Array], list(args))
    results = primitive.bind(*args, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """The equations of `jaxpr` at any depth. Those of a shared jaxpr come once."""
    seen, pending = set(), [jaxpr]
    while pending:
        jaxpr = pending.pop()
        if id(jaxpr) not in seen:
            seen.add(id(jaxpr))
            yield from jaxpr.eqns
            pending += jex.subjaxprs(jaxpr)


def operations(every: Sequence[Equation]) -> int:
    """The operations in these equations, with each call written out, and each loop once."""
    inner = (jaxprs_in_params(equation.params) for equation in every)
    return sum(max(1, sum(operations(jaxpr.eqns) for jaxpr in jaxprs)) for jaxprs in inner)


def scanned(params: Mapping[str, Any]) -> tuple[int, int]:
    """How many inputs of a scan with these `params` are constants, and how many are carried."""
    if "ft_in" not in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def reads(function: Callable[..., object], *args: object) -> Sequence[bool]:
    """For each of `args`, which are arrays or shapes, whether the result is computed from it."""
    jaxpr = jax.make_jaxpr(function)(*args).jaxpr
    used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    return used[len(used) - len(args) :]


def pruned(jaxpr: Jaxpr, used: Sequence[bool] | None = None) -> Jaxpr:
    """`jaxpr` without the equations that nothing needs, and with only the `used` results."""
    used = [True] * len(jaxpr.outvars) if used is None else used
    token = _pruning.set(True)
    try:
        return partial_eval.dce_jaxpr(jaxpr, used, instantiate=True)[0]
    finally:
        _pruning.reset(token)


_pruning = contextvars.ContextVar("pruning", default=False)


def _prune_loop(used: list[bool], loop: Equation) -> tuple[list[bool], Equation | None]:
    """Drops what a `while` carries in vain, such as a log that nobody reads.

    JAX 0.10 has no such rule, and XLA's fails on nested loops. It holds only inside `pruned`, so
    other programs get what they did without it.
    """
    if not any(used) and not loop.effects:
        return [False] * len(loop.invars), None
    if loop.effects or not _pruning.get():
        return [True] * len(loop.invars), loop
    test, body = loop.params["cond_jaxpr"], loop.params["body_jaxpr"]
    tests, constants = loop.params["cond_nconsts"], loop.params["body_nconsts"]
    carried, read = used, partial_eval.dce_jaxpr(test.jaxpr, [True])[1][tests:]
    while True:
        carried = [a or b for a, b in zip(carried, read, strict=True)]
        kept = [False] * constants + carried
        new_body, inputs = partial_eval.dce_jaxpr(body.jaxpr, carried, kept)
        if (read := inputs[constants:]) == carried:
            break
    new_test, tested = partial_eval.dce_jaxpr(test.jaxpr, [True], [False] * tests + carried)
    inputs = [*tested[:tests], *inputs]
    params = {
        "cond_jaxpr": test.replace(jaxpr=new_test),
        "body_jaxpr": body.replace(jaxpr=new_body),
        "cond_nconsts": sum(tested[:tests]),
        "body_nconsts": sum(inputs[tests : tests + constants]),
    }
    invars, outvars = (
        itertools.compress(loop.invars, inputs),
        itertools.compress(loop.outvars, carried),
    )
    return inputs, loop.replace(invars=[*invars], outvars=[*outvars], params=params)


partial_eval.dce_rules.setdefault(jex.primitives.while_p, _prune_loop)


def under_jit() -> bool:
    """Whether even operations on constants are traced, as they are under `jit` but not `vmap`."""
    return isinstance(jax.lax.neg(np.int32(0)), Tracer)


def known_values(x: Any) -> Any:
    """The values of `x`, for all members of any batch, or None if they are not known yet."""
    while isinstance(x, Tracer):
        x = getattr(x, "val" if hasattr(x, "batch_dim") else "primal", None)
    return x


def _switched(option: str, value: bool) -> contextlib.AbstractContextManager[object]:
    """Sets an option for one thread. The switches are private, so they may go away."""
    switch = getattr(getattr(jax._src, "config", None), option, None)
    return contextlib.nullcontext() if switch is None else switch(value)


def checked_indices() -> contextlib.AbstractContextManager[object]:
    """Makes x[2] of two states an error, where JAX would silently read x[1]."""
    return _switched("check_static_indices", True)


def on_one_device() -> contextlib.AbstractContextManager[object]:
    """Stops `shard_map` from tracking which values vary between devices."""
    return _switched("_check_vma", False)


def varying_alike(*args: Array) -> list[Array]:
    """`args`, of which each varies along every axis of a `shard_map` that any of them does."""
    axes = [jax.typeof(arg).mat.varying for arg in args]
    missing = [tuple(frozenset().union(*axes) - own) for own in axes]
    pairs = zip(args, missing, strict=True)
    return [jax.lax.pcast(arg, names, to="varying") if names else arg for arg, names in pairs]


def shaped_like(aval: ShapedArray, shape: tuple[int, ...], dtype: DTypeLike) -> ShapedArray:
    """The type of an array that varies between devices as one of type `aval` does."""
    if not aval.mat.varying:
        return ShapedArray(shape, dtype)
    sharding = aval.sharding.update(spec=jax.P())
    return ShapedArray(shape, dtype, sharding=sharding, manual_axis_type=aval.mat)


def input_avals(context: LoweringContext) -> Sequence[ShapedArray]:
    """The shapes and dtypes of the inputs of an operation that is being lowered."""
    return cast(Sequence[ShapedArray], context.avals_in)


def lower(
    function: Callable[..., Sequence[Array]],
    context: LoweringContext,
    *args: MlirValue,
    plain: bool = False,
) -> Sequence[MlirValue]:
    """Lowers `function` in place of a primitive. `plain` takes the mesh out of the input types."""
    avals = [
        ShapedArray(x.shape, x.dtype, x.weak_type) if plain or x.mat.varying else x
        for x in input_avals(context)
    ]
    inner = context.replace(avals_in=avals)
    with on_one_device():
        results = mlir.lower_fun(function, multiple_results=True)(inner, *args)
    context.set_tokens_out(inner.tokens_out)
    return results


def as_module(function: Callable[..., Sequence[Array]], context: LoweringContext) -> bytes | None:
    """`function` lowered for the CPU in place of a primitive, as bytecode that stands alone.

    It is None if that would call anything that only lowering loads, such as LAPACK.
    """
    types = [
        jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in input_avals(context)
    ]
    traced = jax.jit(function, keep_unused=True).trace(*types)
    module: Any = traced.lower(lowering_platforms=("cpu",)).compiler_ir()
    bytecode, main = mlir.module_to_bytecode(module), mlir.ir.SymbolTable(module.operation)["main"]
    alone = b"custom_call" not in bytecode and len(cast(Any, main).type.inputs) == len(types)
    return bytecode if alone else None


def lower_module(bytecode: bytes, context: LoweringContext, *args: MlirValue) -> list[MlirValue]:
    """Calls the result of `as_module` in place of a primitive."""
    from jax.extend.mlir.dialects import func

    own, module = context.module_context, mlir.ir.Module.parse(bytecode)
    results = cast(Any, mlir.ir.SymbolTable(module.operation)["main"]).type.results
    name = mlir.merge_mlir_modules(own.module, "hybrax_cached", module, own.symbol_table)
    return [*func.CallOp(results, mlir.ir.FlatSymbolRefAttr.get(name), [*args]).results]


def partitions(context: LoweringContext) -> tuple[int, bool]:
    """How many devices XLA may spread a lowered operation over, and if it is in a `shard_map`."""
    axes: Any = context.module_context.axis_context
    if not hasattr(axes, "manual_axes"):
        return getattr(axes, "num_devices", 1), False
    return math.prod(n for name, n in axes.mesh.shape.items() if name not in axes.manual_axes), True


def manual_axes(context: LoweringContext) -> tuple[str, ...]:
    """The axes of more than one device that a `shard_map` round a lowered operation maps over."""
    axes: Any = context.module_context.axis_context
    manual = getattr(axes, "manual_axes", ())
    return (
        tuple(a for a in axes.mesh.axis_names if a in manual and axes.mesh.shape[a] > 1)
        if manual
        else ()
    )


def program_being_lowered() -> Jaxpr | None:
    """From a lowering rule, the whole program that the operation is part of, if it can be found.

    JAX tells a rule nothing of what lies round its operation, so this looks up the call stack.
    """
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code.co_name == "lower_jaxpr_to_module":
            program = frame.f_locals.get("jaxpr")
            return getattr(program, "jaxpr", program)
    return None


def is_exported(context: LoweringContext) -> bool:
    """Whether an operation is being lowered for `jax.export`."""
    return context.module_context.lowering_parameters.for_export


@functools.cache
def spare_device() -> jax.sharding.Sharding | None:
    """The sharding on a new CPU client, which shares no thread with JAX's own, or None."""
    with contextlib.suppress(ImportError, AttributeError, TypeError):
        from jax._src.lib import xla_client

        client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
        make = getattr(jax.sharding, "make_single_device_sharding", None)
        return (make or jax.sharding.SingleDeviceSharding)(client.local_devices()[0])
    return None


def background_work() -> Array:
    """A result that makes a program run in the background, so that Ctrl-C can end the wait for it.

    XLA runs a program of under 1000 operations on the caller's thread, and counts a loop once.
    """
    return jax.lax.square(jax.lax.optimization_barrier(jax.lax.iota(np.float32, 1024)))


def mark_as_kernel(results: T) -> T:
    """Asks XLA's CPU backend to compile the call that made `results` as one function."""
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def not_inlined(results: T) -> T:
    """Asks XLA to keep the call that made `results`."""
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(results, inlineable="false")


def host_call(function: OnHost, avals: Sequence[ArrayOrShape], *args: ArrayLike) -> list[Array]:
    """A `pure_callback` that gets NumPy views of its arguments, for a whole batch.

    JAX's own copies large arguments on a thread of XLA's pool, all of whose threads may be waiting
    for that copy. In a `shard_map` each device makes its own call, and otherwise the first does.
    So `function` must not raise if there are others: see `reports.py`.
    """
    avals = tuple(ShapedArray(aval.shape, aval.dtype) for aval in avals)
    return _host_call_p.bind(*args, function=function, avals=avals)


def _in_front(axis: _Axis, args: Sequence[Array], dims: Sequence[int | None]) -> list[Array]:
    """`args`, each with the `axis` of a `vmap` first."""
    pairs = zip(args, dims, strict=True)
    return [batching.bdim_at_front(x, dim, axis.size, axis.explicit_mesh_axis) for x, dim in pairs]


def _batch_host_call(
    axis: _Axis,
    args: Sequence[Array],
    dims: Sequence[int | None],
    *,
    avals: Sequence[ShapedArray],
    **params: object,
) -> tuple[list[Array], Sequence[int | None]]:
    if all(dim is None for dim in dims):
        return _host_call_p.bind(*args, avals=avals, **params), [None] * len(avals)
    avals = tuple(ShapedArray((axis.size, *aval.shape), aval.dtype) for aval in avals)
    return _host_call_p.bind(*_in_front(axis, args, dims), avals=avals, **params), [0] * len(avals)


def _lower_host_call(
    context: LoweringContext, *args: MlirValue, function: OnHost, avals: Sequence[ShapedArray]
) -> Sequence[MlirValue]:
    if jax.enable_x64.value and not jax.enable_x64.get_global() and any(map(_is_wide, avals)):
        return lower(functools.partial(_in_words, function, avals), context, *args)
    from jax._src.callback import _callback_op_sharding

    axes, placed = context.module_context.axis_context, partitions(context) != (1, False)
    results, *_ = mlir.emit_python_callback(
        context,
        lambda *views: tuple(function(*views)),
        None,
        [*args],
        input_avals(context),
        avals,
        has_side_effect=False,
        sharding=_callback_op_sharding(axes, None, avals) if placed else None,
    )
    return cast(Sequence[MlirValue], results)


def _is_wide(aval: ShapedArray) -> bool:
    return aval.dtype.itemsize == 8 and aval.dtype.kind in "fiu"


def _in_words(
    function: OnHost,
    avals: Sequence[ShapedArray],
    *args: Array,
) -> list[Array]:
    """A `host_call` whose results of 64 bits travel as pairs of 32.

    `with jax.enable_x64()` holds for one thread. On the callback's, JAX would round them.
    """

    def in_words(*views: np.ndarray) -> list[np.ndarray]:
        return [
            np.array(x, aval.dtype, order="C")[..., None].view(np.uint32) if _is_wide(aval) else x
            for x, aval in zip(function(*views), avals, strict=True)
        ]

    sent = [ShapedArray((*x.shape, 2), np.dtype(np.uint32)) if _is_wide(x) else x for x in avals]
    results = zip(host_call(in_words, sent, *args), avals, strict=True)
    return [
        jax.lax.bitcast_convert_type(x, aval.dtype) if _is_wide(aval) else x for x, aval in results
    ]


_host_call_p = jex.Primitive("hybrax_host_call")
_host_call_p.multiple_results = True
_host_call_p.def_impl(lambda *args, function, **_: function(*map(np.asarray, args)))
_host_call_p.def_abstract_eval(lambda *args, avals, **_: avals)
batching.fancy_primitive_batchers[_host_call_p] = _batch_host_call
mlir.register_lowering(_host_call_p, _lower_host_call, cacheable=False)


def whole_batch_primitive(
    name: str,
    aval: jax.ShapeDtypeStruct,
    impl: Callable[..., Array],
    lowering: Callable[..., Sequence[MlirValue]],
) -> jex.Primitive:
    """A primitive that gives one result of type `aval` for a whole batch.

    Each `vmap` puts its axis in front of all the arguments.
    """

    def batch(
        axis: _Axis, args: Sequence[Array], dims: Sequence[int | None], **params: object
    ) -> tuple[Array, None]:
        batched = any(dim is not None for dim in dims)
        return primitive.bind(*(_in_front(axis, args, dims) if batched else args), **params), None

    primitive = jex.Primitive(name)
    primitive.def_impl(impl)
    primitive.def_abstract_eval(lambda *args, **params: ShapedArray(aval.shape, aval.dtype))
    batching.fancy_primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, lowering, cacheable=False)
    return primitive


def bilinear(
    name: str, function: Callable[[Array, Array], Array]
) -> Callable[[Array, Array], Array]:
    """A symmetric elementwise `function` of two arrays of one type, differentiated as a product."""

    def bind(a: Array, b: Array) -> Array:
        return primitive.bind(*varying_alike(a, b))

    def batch(
        axis: _Axis, args: Sequence[Array], dims: Sequence[int | None]
    ) -> tuple[Array, int | None]:
        if all(dim is None for dim in dims):
            return bind(*args), None
        return bind(*map(batching.bdim_at_front, args, dims, [axis.size] * 2)), 0

    primitive = jex.Primitive(name)
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda a, b: a.update(weak_type=False))
    ad.defbilinear(primitive, lambda ct, _, b: bind(ct, b), lambda ct, a, _: bind(a, ct))
    batching.fancy_primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    return bind


# The identity, with a `label` by which a later pass can find it. It outlasts every transformation.
marker_p = jex.Primitive("hybrax_marker")
marker_p.def_impl(lambda x, label: x)
marker_p.def_abstract_eval(lambda x, label: x)
ad.defjvp(marker_p, lambda tangent, x, label: tangent)
batching.defvectorized(marker_p)
mlir.register_lowering(marker_p, lambda context, x, label: [x])


def weakly_cached(cls: type[T]) -> type[T]:
    """Keeps JAX's caches from holding on to the instances of `cls` in a primitive's parameters."""
    with contextlib.suppress(ImportError):
        from jax._src.util import weakref_cache_key_types

        weakref_cache_key_types.add(cls)
    return cls


def define_primitive(name: str, **rules: Callable[..., Any]) -> jex.Primitive:
    """A primitive of several results. `rules["inline"]` gives it in JAX's own operations."""
    primitive = jex.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(rules["impl"])
    primitive.def_effectful_abstract_eval(rules["abstract_eval"])
    batching.fancy_primitive_batchers[primitive] = lambda axis, *args, **params: rules["batch"](
        axis.size, *args, **params
    )
    ad.primitive_jvps[primitive] = rules["jvp"]
    ad.primitive_transposes[primitive] = rules["transpose"]
    # Versions of JAX differ in what they pass before the equation.
    partial_eval.dce_rules[primitive] = lambda used, *rest: rules["dce"](used, rest[-1])
    mlir.register_lowering(primitive, rules["lower"])
    mlir.register_lowering(primitive, rules["lower_for_cpu"], platform="cpu")
    with contextlib.suppress(ImportError):
        from jax._src.checkify import ErrorEffect, default_checkify_rule, error_checks

        def checkify(*args: Any, **params: Any) -> object:
            # The operands follow the set of enabled errors, and what precedes that varies.
            start = next(i for i, arg in enumerate(args) if isinstance(arg, set | frozenset)) + 1
            inlined = jax.jit(lambda *operands: rules["inline"](*operands, **params))
            (call,) = jax.make_jaxpr(inlined)(*args[start:]).eqns
            if any(isinstance(effect, ErrorEffect) for effect in call.effects):
                return error_checks[call.primitive](*args, **call.params)
            return default_checkify_rule(primitive, *args, **params)

        error_checks[primitive] = checkify
    return primitive
