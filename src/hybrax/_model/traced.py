"""A user's callback, traced once.

The kernel traces the solver again for each derivative asked of it, after the caller's tracers
have gone. So each callback becomes a jaxpr, and the tracers it read become explicit leaves.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from .._jax.arrays import is_traced
from .._jax.internals import Jaxpr, checked_indices, equations, eval_jaxpr, operations, pruned
from .._jax.tree import Tree, static
from .switches.graph import Graph, may_switch
from .switches.operations import CALLBACKS
from .zeros import always_zero

# The operations that may lack a derivative in one mode of autodiff, or in both.
OPAQUE = {"custom_vjp_call", *CALLBACKS}


class Traced(Tree):
    """A function of arrays that returns one array, and holds every tracer it reads as a leaf."""

    evaluate: Callable[..., Array] = static()
    jaxpr: Jaxpr = static()
    examples: tuple[Any, ...] = static()
    result: jax.ShapeDtypeStruct = static()
    size: int = static()  # Its operations, as a measure of the code it compiles to.
    primitives: frozenset[str] = static()
    zeros: tuple[bool, ...] = static()  # The entries that are always zero.
    graph: Callable[..., Graph] = static()  # Given what each argument varies with.
    switches: bool = static()  # It has an operation that can be a switch.
    tracers: tuple[Array, ...]

    def __init__(self, function: Callable[..., Array], *examples: Any) -> None:
        closed, self.result = jax.make_jaxpr(function, return_shape=True)(*examples)
        if any(isinstance(constant, jax.Ref) for constant in closed.consts):
            raise TypeError(
                "A callback reads a jax.new_ref from outside itself, but callbacks must be pure. "
                "Pass its value, ref[...], in params."
            )
        self.jaxpr = jaxpr = pruned(closed.jaxpr)
        known = [None if is_traced(c) else c for c in closed.consts]
        self.primitives = frozenset(equation.primitive.name for equation in equations(jaxpr))
        self.graph, self.switches = functools.partial(Graph, jaxpr, known), may_switch(jaxpr)
        # The graph has a root of its own, and leaves out what `shard_map` added.
        rewritten = self.primitives & {"sqrt", "pow", "pvary"}

        def evaluate(tracers: tuple[Array, ...], *args: Array) -> Array:
            if rewritten:
                graph = Graph(jaxpr, known, ())
                return graph.evaluate([*tracers, *args])[graph.output]
            supply = iter(tracers)
            constants = [next(supply) if value is None else value for value in known]
            return eval_jaxpr(jaxpr, constants, *args)[0]

        # Under `jit`, JAX reuses each derivative of the callback wherever the solver needs it.
        self.evaluate, self.examples = jax.jit(evaluate), examples
        self.size = operations(jaxpr.eqns)
        self.zeros = tuple(always_zero(jaxpr, known).ravel().tolist())
        self.tracers = tuple(c for c in closed.consts if is_traced(c))

    def __call__(self, *args: Array) -> Array:
        return self.evaluate(self.tracers, *args)

    def ignores(self, argument: int) -> bool:
        """Whether its code never uses the argument with this number."""
        used = [*self.jaxpr.outvars, *(v for own in self.jaxpr.eqns for v in own.invars)]
        return all(v is not self.jaxpr.invars[argument] for v in used)

    def allows(self, jacobian: Callable[..., Any]) -> bool:
        """Whether `jacfwd` or `jacrev` can differentiate it in its first two arguments."""
        try:
            if self.primitives & OPAQUE:
                closed = jax.make_jaxpr(jacobian(self.__call__, (0, 1)))(*self.examples)
                # Forward mode through a `custom_vjp` fails only when it is compiled.
                return all(e.primitive.name != "custom_lin" for e in equations(closed.jaxpr))
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    def differentiable(self, what: str, use: str = "to locate events") -> "Traced":
        """Itself, if it has a derivative in both modes."""
        if not (self.allows(jax.jacfwd) and self.allows(jax.jacrev)):
            raise TypeError(
                f"{what} cannot be differentiated, and hybrax needs its derivative {use}. Write "
                "it with jax.numpy, or give it a jax.custom_jvp."
            )
        return self


def are_pure(tree: object) -> bool:
    """Whether no callback in `tree` has a side effect or a `custom_vjp`."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Traced))
    traced = (part for part in parts if isinstance(part, Traced))
    return not any(own.jaxpr.effects or "custom_vjp_call" in own.primitives for own in traced)


def mismatch(function: Callable[..., Any], count: int) -> str | None:
    """Why `function` cannot take `count` arguments, if its signature tells."""
    try:
        declared = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    try:
        declared.bind(*range(count))
    except TypeError as error:
        return str(error)
    return None


def call_user(what: str, function: Callable[..., Any], **args: Any) -> Any:
    """Calls a user's function with `args` in order, and names it as `what` if that fails."""
    if reason := mismatch(function, len(args)):
        raise TypeError(f"{what} must take the arguments ({', '.join(args)}): {reason}.")
    try:
        with checked_indices():
            return function(*args.values())
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"{what} needs a concrete value, but is traced by JAX. Use jax.numpy for numpy and "
            "math, jnp.where for `if`, and & and | for `and` and `or`."
        ) from error
    except Exception as error:
        hints = {"p": "no params were given", "u": "no control was given"}
        missing = [f"{k} is None, as {hint}" for k, hint in hints.items() if args.get(k, 0) is None]
        note = f" ({'; '.join(missing)})" if missing and "NoneType" in str(error) else ""
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{what} raised {type(error).__name__}: {error}{note}") from error
