"""A callback as one flat list of operations, in which equal values are one value.

Building it opens every call, expands what holds a switch (`expansions.py`), and writes a switch in
disguise as what it is (`disguises.py`). What is then neither smooth nor located is `unlocated`.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._jax.constants import constant_key
from ..._jax.internals import (
    ClosedJaxpr,
    Equation,
    Jaxpr,
    ShapedArray,
    apply,
    aval_of,
    equations,
)
from ..._jax.provenance import calling_line
from ..._jax.rewrite import interpret
from ..zeros import MOVES
from . import expansions
from .disguises import Disguises
from .expansions import Expansion, inner_jaxprs
from .library import Origin, Smoothness
from .operations import (
    ELEMENTWISE,
    EQUALITY,
    JUMPS,
    KINKS,
    SMOOTH,
    UNLOCATED,
    UNWATCHED,
    description,
    is_inexact,
    is_real,
    name_of,
)
from .roots import ROOTS, with_finite_slope

# What an entry varies with during a flow.
CONSTANT, TIME, STATE = range(3)
# An array for each value of a graph, by its number.
Values = dict[int, Array]
# An integer for each entry of an array, or one for all of them.
Marks = int | np.ndarray


class Node(NamedTuple):
    """An operation on numbered values."""

    name: str
    equation: Equation
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    origin: Origin

    @property
    def line(self) -> str:
        """Where the user wrote it, or else called the tool whose own code it is."""
        return self.origin.line or calling_line()

    def __call__(self, *args: Array) -> list[Array]:
        if self.name in ROOTS and all(map(is_real, args)):
            return [with_finite_slope(self.name, self.equation, args)]
        if self.name in SMOOTH:
            return apply(self.equation, *args)
        with self.origin.kept():
            return apply(self.equation, *args)


def may_switch(jaxpr: Jaxpr) -> bool:
    """Whether `jaxpr` is worth searching. A root may be an absolute value in disguise."""
    return any(
        name_of(equation) not in SMOOTH - {"sqrt", "rsqrt"} | UNWATCHED
        for equation in equations(jaxpr)
        if any(is_inexact(v.aval) for v in equation.invars) and not inner_jaxprs(equation)
    )


class Graph:
    """The operations of `jaxpr`, whose first `variation` arguments vary as those say.

    A *value* is a number that indexes `types` and `varies`. `constants` gives the constants of
    `jaxpr`, with None for those that are traced. These become the first of the `inputs`.
    `unlocated` describes each operation that may not be smooth and cannot be located, under the
    number of its first result.
    """

    def __init__(
        self, jaxpr: Jaxpr, constants: Sequence[ArrayLike | None], variation: Sequence[Marks]
    ) -> None:
        self.types: list[ShapedArray] = []
        self.varies: list[np.ndarray] = []
        self.constants: Values = {}
        self.made_by: dict[int, Node] = {}
        self.unlocated: dict[int, str] = {}
        self.disguises = Disguises(self)
        self._known_constants: dict[Hashable, int] = {}
        self._known_results: dict[Hashable, tuple[int, ...]] = {}
        self._nodes: list[Node] = []
        own = [
            self._new(aval_of(v)) if c is None else self._constant(c, aval_of(v))
            for v, c in zip(jaxpr.constvars, constants, strict=True)
        ]
        variation = [*variation, *[CONSTANT] * (len(jaxpr.invars) - len(variation))]
        args = [self._new(aval_of(v), how) for v, how in zip(jaxpr.invars, variation, strict=True)]
        self.inputs = [number for number in own if number not in self.constants] + args
        (self.output,) = self._add(jaxpr, own, args, Origin())
        del self._known_constants, self._known_results  # They hold ids, which would miss the cache.

        self.nodes: list[Node] = []
        needed = {self.output}
        self.read = {self.output}  # What the result is made from. A print or a check needs more.
        for node in reversed(self._nodes):
            if self.read.intersection(node.outputs):
                self.read.update(node.inputs)
            if needed.intersection(node.outputs) or node.equation.effects:
                needed.update(node.inputs)
                self.nodes.insert(0, node)

    def evaluate(
        self, args: Sequence[Array], run: Callable[..., list[Array]] | None = None
    ) -> Values:
        """Every value. `run(node, values)` gives the results of a node, if it is given."""
        values = self.constants | dict(zip(self.inputs, args, strict=True))
        for node in self.nodes:
            results = run(node, values) if run else node(*(values[i] for i in node.inputs))
            values.update(zip(node.outputs, results, strict=True))
        return values

    def restricted(self, args: Sequence[Array], wanted: np.ndarray) -> Array:
        """The result, in which entries that are not `wanted` may be zero, if that saves work."""
        values = self.evaluate(args)

        def rebuilt(value: int, wanted: np.ndarray) -> Array:
            node, kind = self.made_by.get(value), self.types[value]
            if not wanted.any():
                return jnp.zeros(kind.shape, kind.dtype)
            if node is None or node.name not in MOVES:
                return values[value]
            # Each entry of the inputs is numbered, and the numbers are moved as the entries are.
            sizes = [self.types[i].size for i in node.inputs]
            starts = np.cumsum([0, *sizes])
            numbers = [
                np.arange(start, start + size).reshape(self.types[i].shape)
                for i, start, size in zip(node.inputs, starts, sizes, strict=False)
            ]
            read = MOVES[node.name](*numbers, **node.equation.params)[wanted]
            parts = zip(node.inputs, numbers, strict=True)
            return node(*(rebuilt(i, np.isin(own, read)) for i, own in parts))[0]

        return rebuilt(self.output, wanted)

    def variation(self, values: Sequence[int]) -> int:
        """The most that any of `values` varies with."""
        return max((int(np.max(self.varies[i], initial=0)) for i in values), default=CONSTANT)

    def varying(self, value: int) -> bool:
        """Whether any entry of `value` changes during a flow."""
        return self.variation([value]) > CONSTANT

    def known(self, value: int) -> np.ndarray | None:
        """The entries of `value`, if they are constants that have at most been moved."""
        if value in self.constants:
            return np.asarray(self.constants[value])
        node = self.made_by.get(value)
        if node is None or node.name not in {*MOVES, "convert_element_type", "device_put", "stage"}:
            return None
        parts = [*map(self.known, node.inputs)]
        if any(part is None for part in parts):
            return None
        if node.name in MOVES:
            return MOVES[node.name](*parts, **node.equation.params)
        return np.asarray(parts[node.outputs.index(value)], self.types[value].dtype)

    def literal(self, value: int) -> float | None:
        """The number in every entry of `value`, if it is known."""
        node = self.made_by.get(value)
        if node is not None and node.name in ("broadcast_in_dim", "convert_element_type"):
            return self.literal(node.inputs[0])
        known = value in self.constants and self.types[value].shape == ()
        return float(self.constants[value]) if known and is_real(self.types[value]) else None

    def _new(self, kind: ShapedArray, varies: Marks = CONSTANT) -> int:
        self.types.append(kind)
        self.varies.append(np.asarray(varies))
        return len(self.types) - 1

    def _constant(self, value: ArrayLike, kind: ShapedArray) -> int:
        key = constant_key(value, kind)
        if key not in self._known_constants:
            self._known_constants[key] = number = self._new(kind)
            self.constants[number] = cast(Array, value)  # Every primitive takes it as one.
        return self._known_constants[key]

    def _add(
        self, jaxpr: Jaxpr, constants: Sequence[int], args: Sequence[int], origin: Origin
    ) -> list[int]:
        """Adds the equations of `jaxpr`, which is called from `origin`."""
        return interpret(
            jaxpr,
            [*constants, *args],
            lambda literal: self._constant(literal.val, aval_of(literal)),
            lambda equation, inputs: self._equation(equation, tuple(inputs), origin),
        )

    def _call(self, closed: ClosedJaxpr, args: Sequence[int], origin: Origin) -> list[int]:
        pairs = zip(closed.consts, closed.jaxpr.constvars, strict=True)
        return self._add(
            closed.jaxpr, [self._constant(c, aval_of(v)) for c, v in pairs], args, origin
        )

    def _traced(self, function: Expansion, args: Sequence[int], origin: Origin) -> list[int]:
        closed = jax.make_jaxpr(function)(*(self.types[i] for i in args))
        return self._call(closed, args, origin)

    def _equation(
        self, equation: Equation, inputs: tuple[int, ...], caller: Origin
    ) -> Sequence[int]:
        """Adds `equation`, or what stands for it, and returns its results."""
        name, origin = name_of(equation), caller.of(equation, lambda: self.known(inputs[1]))
        varies = any(is_inexact(self.types[i]) and self.varying(i) for i in inputs)
        watched = varies and origin.smoothness != Smoothness.SMOOTH
        formula = expansions.formula(equation, origin)
        if watched and formula:
            return self._traced(formula, inputs, origin)
        # A function that has a formula stays whole, so that a later search still knows it.
        if name == "jit" and not formula:
            return self._call(equation.params["jaxpr"], inputs, origin)
        if watched and (plain := self.disguises.removed(name, equation, inputs)):
            return self._traced(*plain, origin)
        container = name not in {"searchsorted", *UNLOCATED} and bool(inner_jaxprs(equation))
        hides = watched and container and any(expansions.switches_inside(equation, origin))
        if hides and (opened := expansions.opened(equation)):
            return self._traced(opened, inputs, origin)

        if name == "convert_element_type":
            if self.types[inputs[0]].dtype == equation.params["new_dtype"]:
                return inputs
        outputs = self._node(name, equation, inputs, origin)
        if hides and outputs:
            inside = set(expansions.switches_inside(equation, origin))
            if what := expansions.hidden(equation, inside):
                self.unlocated[outputs[0]] = what
        elif watched and outputs and not (container or name in SMOOTH | UNWATCHED | JUMPS | KINKS):
            if description(name) != EQUALITY or self._is_switch(inputs, origin):
                self.unlocated[outputs[0]] = description(name)
        return outputs

    def _node(
        self, name: str, equation: Equation, inputs: tuple[int, ...], origin: Origin
    ) -> tuple[int, ...]:
        """The results of a new node, or of an earlier one that computes the same."""
        key = None
        if name in ELEMENTWISE | MOVES.keys():
            smoothness = None if name in SMOOTH else origin.smoothness
            key = (name, inputs, smoothness, repr(equation.params))
        if key in self._known_results:
            return self._known_results[key]
        varies = spread(name, equation, [(self.varies[i], self.types[i].shape) for i in inputs])
        if name in JUMPS or name in ("eq", "ne", "is_finite"):
            varies = [CONSTANT] * len(varies)  # It is constant between its switches.
        outputs = tuple(
            self._new(aval_of(v), how) for v, how in zip(equation.outvars, varies, strict=True)
        )
        node = Node(name, equation, inputs[:1] if name == "sqrt" else inputs, outputs, origin)
        self._nodes.append(node)
        self.made_by.update(dict.fromkeys(outputs, node))
        if key is not None:
            self._known_results[key] = outputs
        return outputs

    def _is_switch(self, inputs: tuple[int, ...], origin: Origin) -> bool:
        """Whether an equality is more than a precaution, as a test for NaN or infinity is."""
        itself = len(inputs) == 2 and inputs[0] == inputs[1]
        infinite = any(self.literal(i) in (np.inf, -np.inf) for i in inputs)
        return origin.smoothness == Smoothness.UNKNOWN and not (itself or infinite)


def spread(
    name: str, equation: Equation, marks: Sequence[tuple[Marks, tuple[int, ...]]]
) -> list[Marks]:
    """For each entry of each result, the largest mark of the entries that it may be made from.

    `marks` has the marks and the shape of each input. One number stands for all of an array.
    """
    count, params = len(equation.outvars), equation.params
    most = max((int(np.max(own, initial=0)) for own, _ in marks), default=0)
    if all(np.ndim(own) == 0 and own == most for own, _ in marks):
        return [most] * count
    each = [np.broadcast_to(own, shape) for own, shape in marks]
    if name in MOVES:
        return [MOVES[name](*each, **params)]
    if name == "unstack":
        return [*np.moveaxis(each[0], params["axis"], 0)]
    if name == "split":
        return [*np.split(each[0], np.cumsum(params["sizes"])[:-1], params["axis"])]
    return [np.max(np.broadcast_arrays(*each), 0)] if name in ELEMENTWISE else [most] * count
