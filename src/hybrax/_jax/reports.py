"""A call of the host that may raise, in a program that may span devices.

A device whose callback raises leaves the program. Any other would wait for it at their next
exchange, until XLA ends the process. So where there are several, they *meet*: the first device
makes the call and catches its error, and then all of them raise the text of that error.

To meet, all devices must reach the call. Inside a `shard_map` they may not, if it lies in a loop or
a branch. There each device makes the call alone, and only logs its error if another might wait
for it. `ensemble` has its devices call alone everywhere, so that none waits for another's
chunks, and holds their errors back with `Failures`.
"""

import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, UInt8

from . import internals
from .devices import spanning_mesh
from .internals import Equation, Jaxpr, LoweringContext, MlirValue, ShapedArray, host_call
from .rewrite import Rule, rewritten, trace_like

Token = Int[Array, ""]  # Always 1, which the compiler cannot know.
HostFunction = Callable[..., object]

MESSAGE_BYTES = 4096
_MESSAGE = jax.ShapeDtypeStruct((MESSAGE_BYTES,), np.uint8)
_TOKEN = jax.ShapeDtypeStruct((), np.int32)
# Every device runs the body of these operations, and as often as the others.
_IN_STEP = frozenset(
    "closed_call custom_jvp_call custom_vjp_call jit remat2 scan shard_map".split()
)
_COLLECTIVES = ("psum", "pmax", "pmin", "ppermute", "all_", "ragged_all", "reduce_scatter")


def report(
    function: HostFunction,
    flag: Array,
    *args: Array,
    meet: bool | None = None,
    optional: bool = False,
) -> Token:
    """Calls `function(*args)` on NumPy arrays at run time, if `flag` holds for any member.

    The arrays have the axes of every `vmap` in front. The devices of a `shard_map` are one more
    axis, before those, if they `meet`. By default they do wherever all of them reach the call. An
    exported program cannot call the host, so one that is `optional` is left out of it.
    """
    return report_p.bind(flag, *args, function=function, meet=meet, optional=optional)


def _at_once(flags: np.ndarray, *args: np.ndarray, function: HostFunction, **_: object) -> Token:
    if np.any(flags):
        function(*map(np.array, args))
    return jnp.int32(1)


def _lower(
    context: LoweringContext,
    *args: MlirValue,
    function: HostFunction,
    meet: bool | None,
    optional: bool,
) -> Sequence[MlirValue]:
    if optional and internals.is_exported(context):
        return internals.lower(lambda *_: [jnp.int32(1)], context, *args, plain=True)
    manual, spread = internals.manual_axes(context), internals.partitions(context)[0]
    if manual and meet is None:
        program = internals.program_being_lowered()
        meet = program is not None and set(_reached_by_all(program, function)) == {True}
        if not meet and (program is None or _may_exchange(program)):
            function = functools.partial(_logged, function)
    shards = manual if meet else ()
    mesh = spanning_mesh(context)
    copies = tuple(axis for axis in mesh.axis_names if axis not in mesh.manual_axes)

    def call(*args: Array) -> Token:
        if spread == 1:
            return _meeting(function, shards, (), *args) if shards else _called(function, *args)
        # Along the axes that XLA would share out, each device gets a copy of the whole arrays.
        return jax.shard_map(
            functools.partial(_meeting, function, shards, copies),
            axis_names=frozenset(copies),
            in_specs=jax.P(),
            out_specs=jax.P(),
            check_vma=False,
        )(*args)

    def if_flagged(flags: Array, *args: Array) -> list[Token]:
        flag = lax.psum(flags.any().astype(jnp.int32), shards) > 0
        # XLA starts no later exchange until a branch that holds one has ended. So no device can
        # pass from a meeting into an exchange that another, having raised, will never join.
        return [lax.cond(flag, call, lambda *_: jnp.int32(1), *args)]

    with jax.sharding.use_abstract_mesh(mesh):
        return internals.lower(if_flagged, context, *args, plain=True)


report_p = internals.whole_batch_primitive("hybrax_report", _TOKEN, _at_once, _lower)


def _reached_by_all(
    jaxpr: Jaxpr, function: HostFunction, sharded: bool = False, by_all: bool = True
) -> Iterator[bool]:
    """For each report to `function` in `jaxpr`, whether all devices are sure to reach it."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if equation.primitive is report_p and equation.params["function"] == function:
            yield by_all
        in_step = by_all and (name in _IN_STEP or not sharded)
        for inner in internals.jaxprs_in_params(equation.params):
            yield from _reached_by_all(inner, function, sharded or name == "shard_map", in_step)


def _may_exchange(program: Jaxpr) -> bool:
    """Whether devices may wait for each other, as they cannot in a lone, plain `shard_map`."""
    if [equation.primitive.name for equation in program.eqns] != ["shard_map"]:
        return True
    names = (equation.primitive.name for equation in internals.equations(program))
    return any(name.startswith(_COLLECTIVES) for name in names)


def _logged(function: HostFunction, *args: np.ndarray) -> None:
    """Calls `function` where an error would end the process, and so only logs one."""
    try:
        function(*args)
    except Exception as error:
        logging.getLogger("hybrax").error(
            "%s: %s This is not raised, since other devices would wait for this one for ever.",
            type(error).__name__,
            error,
        )


def _meeting(
    function: HostFunction, shards: tuple[str, ...], copies: tuple[str, ...], *args: Array
) -> Token:
    """Devices have their own `args` along the axes `shards`, and equal ones along `copies`."""
    gathered = [lax.all_gather(x, shards) for x in args] if shards else args
    message = lax.cond(
        lax.axis_index(shards + copies) == 0,
        lambda: _error_of(function, *gathered),
        lambda: jnp.zeros(MESSAGE_BYTES, np.uint8),
    )
    return _called(_raise, lax.all_gather(message, shards + copies))


def _called(function: HostFunction, *args: Array) -> Token:
    def callback(*views: np.ndarray) -> list[np.ndarray]:
        function(*map(np.array, views))
        return [np.ones((), np.int32)]

    return host_call(callback, [_TOKEN], *args)[0]


def _error_of(function: HostFunction, *args: Array) -> UInt8[Array, " bytes"]:
    """Calls `function`. The result is the text of its error, or zeros."""

    def callback(*views: np.ndarray) -> list[np.ndarray]:
        try:
            function(*map(np.array, views))
        except BaseException as error:  # Ctrl-C too must stop all devices or none.
            return [_encoded(error)]
        return [_encoded(None)]

    return host_call(callback, [_MESSAGE], *args)[0]


def _encoded(error: BaseException | None) -> np.ndarray:
    text = "" if error is None else f"{type(error).__name__}: {error}"
    # `_raise` makes it a RuntimeError again.
    data = (text.removeprefix("RuntimeError: ") or text).encode(errors="replace")
    return np.frombuffer(data[:MESSAGE_BYTES].ljust(MESSAGE_BYTES, b"\0"), np.uint8)


def _raise(messages: np.ndarray) -> None:
    for message in messages.reshape(-1, MESSAGE_BYTES):
        if message.any():
            raise RuntimeError(message.tobytes().rstrip(b"\0").decode(errors="replace"))


def reporting_alone(function: Callable[..., list[Array]], *args: object) -> list[Array]:
    """`function(*args)` in a `shard_map` whose devices do not meet for its reports."""

    def rule(equation: Equation) -> Jaxpr | None:
        return _changed(equation, meet=False) if equation.primitive is report_p else None

    return _under(rule, function, *args)


def _under(rule: Rule, function: Callable[..., list[Array]], *args: object) -> list[Array]:
    closed = jax.make_jaxpr(function)(*args)
    jaxpr = rewritten(closed.jaxpr, rule)
    return internals.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(args))


def _changed(equation: Equation, **params: object) -> Jaxpr | None:
    """The jaxpr of `equation` with other values of these `params`."""
    bind = functools.partial(equation.primitive.bind, **equation.params | params)
    return trace_like(equation, lambda *args: jax.tree.leaves(bind(*args)))


class Failures:
    """The errors of the callbacks in a `shard_map`, held back until its devices meet at its end."""

    def __init__(self) -> None:
        self._possible = False
        self._errors: list[Exception] = []

    def held_back(self, function: Callable[..., list[Array]], *args: object) -> list[Array]:
        """`function(*args)`, in which no callback raises. A user's own gives zeros instead."""
        return _under(self._without_raising, function, *args)

    def raised(self, results: list[Array]) -> Token | None:
        """Raises on all devices, if any has held an error back while it computed `results`."""
        if not self._possible:
            return None
        finished = lax.stop_gradient([x.ravel()[:1] for x in results])
        message = jax.pure_callback(self._take, _MESSAGE, finished, vmap_method="sequential")
        return report(_raise, message.any(), message, meet=True)

    def _without_raising(self, equation: Equation) -> Jaxpr | None:
        def guarded(original: HostFunction, *args: object) -> object:
            try:
                return original(*args)
            except Exception as error:
                self._errors.append(error)
                avals = (cast(ShapedArray, variable.aval) for variable in equation.outvars)
                return [np.zeros(aval.shape, aval.dtype) for aval in avals]

        if equation.primitive is report_p:
            self._possible = True
            function = functools.partial(guarded, equation.params["function"])
            return _changed(equation, function=function, meet=False)
        if equation.primitive.name == "pure_callback":
            self._possible = True
            callback = functools.partial(guarded, equation.params["callback"])
            return _changed(equation, callback=callback, vmap_method="sequential")
        return None

    def _take(self, finished: object) -> np.ndarray:
        taken = self._errors[:]
        del self._errors[: len(taken)]
        return _encoded(taken[0] if taken else None)
