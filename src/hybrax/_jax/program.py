"""A function of flat arrays, and the programs derived from it by differentiation."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Literal, TypeVar, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .devices import full_precision
from .hosting import Hosting
from .internals import (
    ArrayOrShape,
    ClosedJaxpr,
    Effects,
    bilinear,
    equations,
    on_one_device,
    pruned,
    weakly_cached,
)

Mask = tuple[bool, ...]
S = TypeVar("S")
T = TypeVar("T")
Adjoint = Literal["auto", "forward", "reverse"]
ADJOINTS = get_args(Adjoint)

# With this many perturbed scalars or fewer, the whole forward Jacobian costs less than a
# backward sweep, and serves both modes of autodiff...
FEW_INPUTS = 16
# ...unless it has more entries than this.
LARGEST_JACOBIAN = 2**21

# Both take the order of differentiation first: how many derivatives will be taken of the
# result. Code that exists only to make derivatives right can then be left out of a plain run.
Function = Callable[[int, Sequence[Array]], list[Array]]
Pullback = Callable[[int, Sequence[Array], Mask, Sequence[Array | None]], list[Array]]


def pick(items: Sequence[T], mask: Sequence[bool]) -> list[T]:
    """The items where `mask` holds."""
    return [item for item, keep in zip(items, mask, strict=True) if keep]


def merge(chosen: Sequence[S], mask: Sequence[bool], others: Sequence[T]) -> list[S | T]:
    """`others`, with `chosen` put in where `mask` holds."""
    supply = iter(chosen)
    return [next(supply) if keep else other for keep, other in zip(mask, others, strict=True)]


def is_float(value: ArrayOrShape) -> bool:
    """Whether an array or its type can carry a derivative."""
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def _types(values: Sequence[ArrayOrShape]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in values]


def _directions(value: ArrayOrShape) -> int:
    """The number of real scalars in an array or its type."""
    return value.size * (2 if value.dtype.kind == "c" else 1)


# An entry of a Jacobian that nobody asks for may be NaN, so here zero times anything is zero.
_times = bilinear("hybrax_times", lambda a, b: jnp.where((a == 0) | (b == 0), 0, a * b))


def combine(columns: Sequence[Array], *tangents: Array) -> list[Array]:
    """Each Jacobian, stored with one column for each real scalar, times the tangent."""
    parts = [x for t in tangents for x in ((t.real, t.imag) if t.dtype.kind == "c" else (t,))]
    products = []
    for column in columns:
        weights = jnp.concatenate([part.ravel().astype(column.dtype) for part in parts])
        products.append(_times(jax.lax.broadcast_in_dim(weights, column.shape, [0]), column).sum(0))
    return products


@weakly_cached
class Program:
    """A function from arrays to arrays that closes over no tracer, so it can be traced again.

    Args:
        function: What it computes.
        inputs: The types of its inputs.
        outputs: The types of its results, if they are known without tracing it.
        linear: In how many of its last inputs it is linear.
        pullback: Its reverse-mode derivative. Without one, that goes through the forward Jacobian.
        transpose: Gives its transpose in the linear inputs, from which results have cotangents.
        adjoint: How a gradient is taken.
        origin: The program that it is derived from, whose effects, `wanted` and `hosting` hold.
        in_lanes: Whether the members of a batch may gain by running together.
        wanted: The number of a boolean input. Where that is false, the results do not matter.
        hosting: What it may call the host for.
        traced: Gives its jaxpr, if that can be had without tracing `function`.
        recipe: All the static parts that it is made from. One that has a recipe promises to have no
            effect and no `custom_vjp`, so it is not traced until it is lowered, if then.
    """

    def __init__(
        self,
        function: Function,
        inputs: Sequence[ArrayOrShape],
        *,
        outputs: Sequence[ArrayOrShape] | None = None,
        linear: int = 0,
        pullback: Pullback | None = None,
        transpose: Callable[[Mask], "Program"] | None = None,
        adjoint: Adjoint = "auto",
        origin: "Program | None" = None,
        in_lanes: bool = False,
        wanted: int | None = None,
        hosting: Hosting | None = None,
        traced: Callable[[], ClosedJaxpr] | None = None,
        recipe: object = None,
    ) -> None:
        self.function = function
        self.inputs = _types(inputs)
        self.linear = linear
        self.origin: Program = origin.origin if origin else self
        self._pullback = pullback
        self.transpose = transpose
        self.adjoint = adjoint
        self.in_lanes = in_lanes
        self.wanted, self.hosting = wanted, hosting or Hosting()
        self._outputs = outputs
        self._traced = traced
        self.recipe = recipe
        self._derived: dict[Hashable, Program] = {}

    def __repr__(self) -> str:
        return f"Program({len(self.inputs)} inputs)"

    @functools.cached_property
    def jaxpr(self) -> ClosedJaxpr:
        """The program as traced for a plain evaluation."""
        if self._traced:
            return self._traced()
        with on_one_device(), full_precision():
            return jax.make_jaxpr(lambda *args: self.function(0, args))(*self.inputs)

    @functools.cached_property
    def outputs(self) -> list[jax.ShapeDtypeStruct]:
        """The types of the results."""
        return _types(self.jaxpr.out_avals if self._outputs is None else self._outputs)

    @property
    def effects(self) -> Effects:
        """Its side effects."""
        return self.origin.jaxpr.effects if self.recipe is None else frozenset()

    @functools.cached_property
    def floats(self) -> Mask:
        """Which results can carry a derivative."""
        return tuple(is_float(output) for output in self.outputs)

    def prefers_jacobian(self, wrt: Mask) -> bool:
        """Whether the derivative in the inputs `wrt` is best taken as a whole forward Jacobian."""
        inputs = sum(map(_directions, pick(self.inputs, wrt)))
        outputs = sum(aval.size for aval in pick(self.outputs, self.floats))
        if self.adjoint == "reverse" or inputs > FEW_INPUTS or inputs * outputs > LARGEST_JACOBIAN:
            return False
        every = equations(self.jaxpr.jaxpr) if self.recipe is None else ()
        return all(equation.primitive.name != "custom_vjp_call" for equation in every)

    def pullback(
        self, order: int, args: Sequence[Array], wrt: Mask, cotangents: Sequence[Array | None]
    ) -> list[Array]:
        """The cotangents of the inputs `wrt`, given those of the results."""
        if self._pullback and self.adjoint != "forward":
            try:
                return self._pullback(order, args, wrt, cotangents)
            except ValueError as error:
                # A callback with a `while_loop` has only a forward mode.
                if self.adjoint == "reverse" or "lax.while_loop" not in str(error):
                    raise
        seeds = pick(cotangents, self.floats)
        seeded = [seed is not None for seed in seeds]
        product = functools.partial(combine, pick(self._jacobian(order, args, wrt)[1], seeded))
        return list(jax.linear_transpose(product, *pick(self.inputs, wrt))(pick(seeds, seeded)))

    def jacobian(self, wrt: Mask) -> "Program":
        """The results, followed by their derivatives in each scalar of the inputs `wrt`."""

        def function(order: int, args: Sequence[Array]) -> list[Array]:
            results, columns = self._jacobian(order + 1, args, wrt)
            return results + columns

        size = sum(map(_directions, pick(self.inputs, wrt)))
        columns = [
            jax.ShapeDtypeStruct((size, *output.shape), output.dtype)
            for output in pick(self.outputs, self.floats)
        ]
        program = Program(function, self.inputs, outputs=self.outputs + columns, origin=self)
        return self._kept(("jacobian", wrt), program)

    def tangent(self, wrt: Mask) -> "Program":
        """The map from the inputs and the tangents of those in `wrt` to the results' tangents."""
        count = len(self.inputs)

        def function(order: int, args: Sequence[Array]) -> list[Array]:
            return self._jvp(order + 1, args[:count], wrt, args[count:])[1]

        program = Program(
            function,
            self.inputs + pick(self.inputs, wrt),
            outputs=pick(self.outputs, self.floats),
            linear=sum(wrt),
            transpose=lambda seeded: self._adjoint(wrt, seeded),
            origin=self,
        )
        return self._kept(("tangent", wrt), program)

    def select(self, used: Mask) -> "Program":
        """The same program with only the results that are `used`."""
        nothing = [None] * len(used)

        def pullback(
            order: int, args: Sequence[Array], wrt: Mask, cotangents: Sequence[Array | None]
        ) -> list[Array]:
            return self.pullback(order, args, wrt, merge(cotangents, used, nothing))

        def transpose(seeded: Mask) -> Program:
            assert self.transpose is not None
            return self.transpose(tuple(merge(seeded, used, [False] * len(used))))

        def traced() -> ClosedJaxpr:
            return self.jaxpr.replace(jaxpr=pruned(self.jaxpr.jaxpr, used))

        program = Program(
            lambda order, args: pick(self.function(order, args), used),
            self.inputs,
            outputs=pick(self.outputs, used),
            linear=self.linear,
            pullback=pullback if self._pullback else None,
            transpose=transpose if self.transpose else None,
            adjoint=self.adjoint,
            origin=self,
            traced=traced,
        )
        return self._kept(("select", used), program)

    def unhosted(self) -> "Program":
        """A copy for the host to evaluate. It is not to be differentiated."""
        return Program(
            self.function,
            self.inputs,
            outputs=self.outputs,
            linear=self.linear,
            in_lanes=self.in_lanes,
            traced=lambda: self.jaxpr,
            recipe=self.recipe,
        )

    def _kept(self, how: Hashable, derived: "Program", in_lanes: bool = True) -> "Program":
        """`derived`, or the program that was made from this one in the same way before."""
        derived.in_lanes = self.in_lanes and in_lanes
        derived.recipe = None if self.recipe is None else (self.recipe, how)
        return self._derived.setdefault(how, derived)

    def _adjoint(self, wrt: Mask, seeded: Mask) -> "Program":
        """The map from the inputs and the cotangents of the `seeded` results to those of `wrt`."""
        count = len(self.inputs)
        given = merge(seeded, self.floats, [False] * len(self.outputs))

        def function(order: int, args: Sequence[Array]) -> list[Array]:
            cotangents = merge(args[count:], given, [None] * len(given))
            return self.pullback(order + 1, args[:count], wrt, cotangents)

        program = Program(
            function,
            self.inputs + pick(self.outputs, given),
            outputs=pick(self.inputs, wrt),
            linear=sum(seeded),
            origin=self,
        )
        return self._kept(("adjoint", wrt, seeded), program, False)  # Each lane would have a tape.

    def _jvp(
        self, order: int, args: Sequence[Array], wrt: Mask, tangents: Sequence[Array]
    ) -> tuple[list[Array], list[Array]]:
        def varied(*chosen: Array) -> tuple[list[Array], list[Array]]:
            results = self.function(order, merge(chosen, wrt, args))
            return pick(results, self.floats), results

        primals = [jnp.asarray(value, value.dtype) for value in pick(args, wrt)]
        _, pushed, results = jax.jvp(varied, primals, list(tangents), has_aux=True)
        return results, pushed

    def _jacobian(
        self, order: int, args: Sequence[Array], wrt: Mask
    ) -> tuple[list[Array], list[Array]]:
        varied = pick(self.inputs, wrt)
        size, offset, basis = sum(map(_directions, varied)), 0, []
        for value in varied:
            block = jnp.eye(size, value.size, -offset, dtype=value.dtype)
            if value.dtype.kind == "c":
                block += 1j * jnp.roll(block, value.size, 0)
            basis.append(block.reshape(size, *value.shape))
            offset += _directions(value)
        if size == 1:  # `vmap` would trace the loop again, several times over.
            results, pushed = self._jvp(order, args, wrt, [block[0] for block in basis])
            return results, [column[None] for column in pushed]
        return jax.vmap(lambda row: self._jvp(order, args, wrt, row), out_axes=(None, 0))(basis)
