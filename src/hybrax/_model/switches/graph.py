"""A callback as one flat list of operations, in which equal values are one value."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.internals import Literal, apply, equations, jaxprs_in_params
from ..._jax.provenance import is_library, source_line
from ..tolerances import steepest
from ..zeros import MOVES
from .library import SMOOTH, UNKNOWN, expansion, library_name, smoothness

# What an entry varies with during a flow.
CONSTANT, TIME, STATE = range(3)

COMPARISONS = {"lt", "le", "gt", "ge"}
COUNTERS = {"floor", "ceil", "round", "trunc", "searchsorted"}
JUMPS = COMPARISONS | COUNTERS | {"sign", "argmax", "argmin"}
KINKS = {"abs", "max", "min", "reduce_max", "reduce_min"}
# The switches that are not located, and what to call them.
UNHANDLED = {
    "eq": "an equality of floats",
    "ne": "an equality of floats",
    "bitcast_convert_type": "a reading of the bits of a float",
    **dict.fromkeys(["sort", "top_k", "cummax", "cummin"], "a sorting"),
    **dict.fromkeys(["scatter-max", "scatter-min"], "a scattered maximum or minimum"),
}
_SUSPECTS = JUMPS | KINKS | UNHANDLED.keys() | {"rem", "clamp"}
_CONTAINERS = {
    "while": "a switch in a data-dependent loop",
    "scan": "a switch in a long loop",
    "custom_vjp_call": "a switch in a custom_vjp",
}
ELEMENTWISE = {
    *COMPARISONS,
    *"abs max min sign floor ceil round trunc eq ne and or not xor".split(),
    *"select_n convert_element_type log log1p".split(),
    *"add add_any sub mul div neg square integer_pow pow sqrt rsqrt cbrt exp expm1".split(),
    *"sin cos tan asin acos atan atan2 sinh cosh tanh acosh atanh logistic erf copy".split(),
}


class Node(NamedTuple):
    """An operation on numbered values."""

    name: str
    equation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    line: str
    smoothness: int

    def __call__(self, *args: Any) -> list[Any]:
        if self.name != "sqrt":
            return apply(self.equation, *args)
        # At zero the slope is finite, so that a change of zero gives zero, and not 0 × ∞.
        zero = args[0] == 0
        return [jnp.where(zero, args[0] * steepest(args[0]), jnp.sqrt(jnp.where(zero, 1, args[0])))]


def is_real(kind: Any) -> bool:
    """Whether a type is that of real floats."""
    return jnp.issubdtype(kind.dtype, jnp.floating)


def _name(equation: Any) -> str:
    name, real = equation.primitive.name, bool(equation.invars) and is_real(equation.invars[0].aval)
    if name == "convert_element_type" and real:
        return {"i": "trunc", "u": "trunc", "b": "ne"}.get(equation.params["new_dtype"].kind, name)
    if library_name(equation) == "searchsorted" and len(equation.invars) == 2:
        return "searchsorted" if is_real(equation.invars[1].aval) else name
    if name == "pow" and isinstance(equation.invars[1], Literal) and equation.invars[1].val == 0.5:
        name = "sqrt"
    return name if real or name not in _SUSPECTS | {"sqrt"} else f"whole {name}"


def may_switch(jaxpr: Any) -> bool:
    """Whether there is any operation in `jaxpr` that can be a switch."""
    return any(_name(equation) in _SUSPECTS for equation in equations(jaxpr))


class Graph:
    """The operations of `jaxpr`, whose first `variation` arguments vary as those say.

    `constants` has None for those that are traced. They come first among the `inputs`.
    """

    def __init__(self, jaxpr: Any, constants: Sequence[Any], variation: Sequence[Any]) -> None:
        self.types: list[Any] = []
        self.varies: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.made_by: dict[int, Node] = {}
        self.unhandled: dict[int, tuple[str, str]] = {}  # By the first result: the line, and what.
        self._known: dict[Any, Any] = {}
        self._nodes: list[Node] = []
        own = [
            self._new(v.aval) if c is None else self._constant(c, v.aval)
            for v, c in zip(jaxpr.constvars, constants, strict=True)
        ]
        variation = [*variation, *[CONSTANT] * (len(jaxpr.invars) - len(variation))]
        args = [self._new(v.aval, how) for v, how in zip(jaxpr.invars, variation, strict=True)]
        self.inputs = [number for number in own if number not in self.constants] + args
        (self.output,) = self._add(jaxpr, own, args, None, UNKNOWN)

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
        self, args: Sequence[Any], run: Callable[..., list[Any]] | None = None
    ) -> dict[int, Any]:
        """Every value. `run(node, values)` gives the results of a node, if it is given."""
        values = self.constants | dict(zip(self.inputs, args, strict=True))
        for node in self.nodes:
            results = run(node, values) if run else node(*(values[i] for i in node.inputs))
            values.update(zip(node.outputs, results, strict=True))
        return values

    def restricted(self, args: Sequence[Any], wanted: np.ndarray) -> Any:
        """The result, in which entries that are not `wanted` may be zero, if that saves work."""
        values = self.evaluate(args)

        def rebuilt(value: int, wanted: np.ndarray) -> Any:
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

    def literal(self, value: int) -> float | None:
        """The number in every entry of `value`, if it is known."""
        node = self.made_by.get(value)
        if node is not None and node.name in ("broadcast_in_dim", "convert_element_type"):
            return self.literal(node.inputs[0])
        known = value in self.constants and self.types[value].shape == ()
        return float(self.constants[value]) if known and is_real(self.types[value]) else None

    def _new(self, kind: Any, varies: Any = CONSTANT) -> int:
        self.types.append(kind)
        self.varies.append(varies)
        return len(self.types) - 1

    def _constant(self, value: Any, kind: Any) -> int:
        key = (repr(value), kind.dtype) if kind.shape == () else id(value)
        if key not in self._known:
            self._known[key] = self._new(kind)
            self.constants[self._known[key]] = value
        return self._known[key]

    def _add(
        self,
        jaxpr: Any,
        constants: Sequence[int],
        args: Sequence[int],
        line: str | None,
        known: int,
    ) -> list[int]:
        """Adds the equations of `jaxpr`. Those of a library take the `line` that called it."""
        numbers = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

        def read(v: Any) -> int:
            return self._constant(v.val, v.aval) if isinstance(v, Literal) else numbers[v]

        for equation in jaxpr.eqns:
            inputs = tuple(map(read, equation.invars))
            outputs = self._equation(equation, inputs, line, min(known, smoothness(equation)))
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _equation(
        self, equation: Any, inputs: tuple[int, ...], fixed: str | None, known: int
    ) -> Sequence[int]:
        name, line = _name(equation), fixed or source_line(equation)
        watched = known != SMOOTH and self.variation(inputs) > CONSTANT
        inner = [*jaxprs_in_params(equation.params)]
        hides = (
            watched
            and name != "searchsorted"
            and (name in ("rem", "clamp") or any(map(may_switch, inner)))
        )
        opened = expansion(equation) if hides or (watched and library_name(equation)) else None
        if opened or name == "jit":
            closed = (
                jax.make_jaxpr(opened)(*(v.aval for v in equation.invars))
                if opened
                else equation.params["jaxpr"]
            )
            constants = [
                self._constant(c, v.aval)
                for c, v in zip(closed.consts, closed.jaxpr.constvars, strict=True)
            ]
            borrowed = fixed or not inner or any(map(is_library, inner))
            return self._add(closed.jaxpr, constants, inputs, line if borrowed else None, known)

        if (
            name == "convert_element_type"
            and self.types[inputs[0]].dtype == equation.outvars[0].aval.dtype
        ):
            return inputs
        key = (
            (name, inputs, known, repr(equation.params))
            if name in ELEMENTWISE | MOVES.keys()
            else None
        )
        if key in self._known:
            return self._known[key]
        varies = self._varies(name, equation, inputs)
        outputs = tuple(
            self._new(v.aval, how) for v, how in zip(equation.outvars, varies, strict=True)
        )
        node = Node(name, equation, inputs[:1] if name == "sqrt" else inputs, outputs, line, known)
        self._nodes.append(node)
        self.made_by.update(dict.fromkeys(outputs, node))
        if key is not None:
            self._known[key] = outputs
        if hides and name != "custom_linear_solve":
            self.unhandled[outputs[0]] = line, _CONTAINERS.get(name, f"a switch inside {name}")
        elif (
            watched
            and name in UNHANDLED
            and not (known < UNKNOWN or self._tests_finiteness(inputs))
        ):
            self.unhandled[outputs[0]] = line, UNHANDLED[name]
        return outputs

    def _tests_finiteness(self, inputs: tuple[int, ...]) -> bool:
        itself = len(inputs) == 2 and inputs[0] == inputs[1]
        return itself or any(self.literal(i) in (np.inf, -np.inf) for i in inputs)

    def _varies(self, name: str, equation: Any, inputs: tuple[int, ...]) -> list[Any]:
        """What each result varies with. That of a jump is constant between its switches."""
        count, most = len(equation.outvars), self.variation(inputs)
        if name in JUMPS or name in ("eq", "ne", "is_finite"):
            return [CONSTANT] * count
        if (
            all(np.ndim(self.varies[i]) == 0 for i in inputs)
            and len({int(self.varies[i]) for i in inputs}) < 2
        ):
            return [most] * count
        each, params = (
            [np.broadcast_to(self.varies[i], self.types[i].shape) for i in inputs],
            equation.params,
        )
        if name in MOVES:
            return [MOVES[name](*each, **params)]
        if name == "unstack":
            return [*np.moveaxis(each[0], params["axis"], 0)]
        if name == "split":
            return np.split(each[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        return [np.max(np.broadcast_arrays(*each), 0)] if name in ELEMENTWISE else [most] * count
