"""A digest of a program's static parts that is the same in every process.

It reads all that an object of hybrax holds, down to the closures of its functions and the
operations and constants of each jaxpr. So a field that is added later counts by itself. Whatever it
does not know how to read has no digest, and is then not cached.
"""

import enum
import functools
import hashlib
import types
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTreeDef

from . import provenance
from .internals import ClosedJaxpr, Equation, Jaxpr, Literal, Tracer, Var, apply, aval_of

# A custom derivative may call its own function, so its rule is read to this order: a run's own
# derivatives of a guard, and those that a user may take of the run.
DEEPEST_RULE = 7
MOST_RULES = 2000

_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.dtype, enum.Enum, slice, range)
# The types of JAX and Equinox whose text is all that they hold.
_WHOLLY_SHOWN = frozenset(
    """
    AbstractMesh Mesh NamedSharding ShapeDtypeStruct ShapedArray UnspecifiedValue _Missing
    """.split()
)
_JITTED = type(jax.jit(abs))


class Unreadable(Exception):
    """An object may hold something that the digest would miss."""


def fingerprint(value: object) -> str | None:
    """The digest of `value`, or None if it has none."""
    reader = _Reader()
    try:
        reader.read(value)
    except (Unreadable, RecursionError):
        return None
    return reader.digest.hexdigest()


def _package(value: object) -> str:
    return (getattr(value, "__module__", None) or "").partition(".")[0]


class _Reader:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        # The number of each object that has been read. It is kept, so that its id is not reused.
        self._seen: dict[int, tuple[int, object]] = {}
        self._depth = self._rules = 0

    def read(self, value: object) -> None:
        self._write(type(value).__qualname__)
        if isinstance(value, Tracer):
            raise Unreadable
        if hasattr(type(value), "__array__"):
            self._array(value)
        elif isinstance(value, _PLAIN):
            self._write(repr(value))
        elif isinstance(value, tuple):
            self._each(value)
        elif id(value) in self._seen:
            self._write(self._seen[id(value)][0])
        else:
            self._seen[id(value)] = len(self._seen), value
            self._each(self._parts(value))

    def _write(self, value: object) -> None:
        text = str(value).encode(errors="backslashreplace")
        self.digest.update(b"%d:%b" % (len(text), text))

    def _each(self, values: Iterable[object]) -> None:
        for value in values:
            self.read(value)
        self._write(")")

    def _array(self, value: Any) -> None:
        self._write((value.shape, value.dtype, getattr(value, "weak_type", False)))
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        if array.dtype == object:
            self._each(array.ravel())
        else:
            self.digest.update(array.tobytes())

    def _parts(self, value: object) -> Iterable[object]:
        if isinstance(value, list):
            return value
        if isinstance(value, dict):
            return value.items()
        if isinstance(value, set | frozenset):
            return sorted(map(self._member, value))
        if isinstance(value, PyTreeDef):
            return value.node_data(), *value.children()
        if isinstance(value, Var):
            return (value.aval,)
        if isinstance(value, Literal):
            return value.aval, np.asarray(value.val)
        if isinstance(value, Jaxpr | ClosedJaxpr):
            # A jaxpr may remember the tracers that it closed over, which are inputs of the kernel.
            constants = (
                c.aval if isinstance(c, Tracer) else c for c in getattr(value, "consts", ())
            )
            inner = getattr(value, "jaxpr", value)
            return *constants, (*inner.constvars,), (*inner.invars,), *inner.eqns, *inner.outvars
        if isinstance(value, Equation):
            return self._of_equation(value)
        if isinstance(value, functools.partial):
            return value.func, value.args, value.keywords
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if isinstance(value, _JITTED):
            return (value.__wrapped__,)  # type: ignore[attr-defined]
        return self._of_object(value)

    def _member(self, value: object) -> str:
        """What stands for a member of a set, whose order differs between processes."""
        own = f"#{self._seen[id(value)][0]}" if id(value) in self._seen else fingerprint(value)
        if own is None:
            raise Unreadable
        return own

    def _of_object(self, value: object) -> Iterable[object]:
        """The code of hybrax and of JAX is known by its name, since the key has their versions."""
        if isinstance(value, type) and _package(value) in ("builtins", "hybrax", "jax", "numpy"):
            return value.__module__, value.__qualname__
        if isinstance(value, types.FunctionType) and _package(value) in ("hybrax", "jax"):
            cells = (cell.cell_contents for cell in value.__closure__ or ())
            place = value.__module__, value.__code__.co_firstlineno, value.__qualname__
            return place, value.__defaults__, value.__kwdefaults__, *cells
        # JAX's operations that are written in Python, such as `searchsorted`, are objects too.
        operation = type(value).__module__.endswith(".hijax") and _package(type(value)) == "jax"
        if (_package(type(value)) == "hybrax" or operation) and hasattr(value, "__dict__"):
            return sorted(vars(value).items())
        if _package(type(value)) in ("jax", "equinox") and type(value).__name__ in _WHOLLY_SHOWN:
            return (repr(value),)
        raise Unreadable

    def _of_equation(self, equation: Equation) -> Iterable[object]:
        """The search for switches also reads which of JAX's functions have made an operation."""
        yield equation.primitive.name, (*equation.invars,), (*equation.outvars,)
        yield provenance.scopes(equation), provenance.library_calls(equation)
        for name, value in sorted(equation.params.items()):
            if name != "jvp_jaxpr_fun":
                yield name, value
            elif self._depth < DEEPEST_RULE:
                self._depth += 1
                yield self._rule(equation)
                self._depth -= 1

    def _rule(self, equation: Equation) -> ClosedJaxpr:
        """The derivative of an operation that has a custom one."""
        self._rules += 1
        if self._rules > MOST_RULES:
            raise Unreadable

        def pushed(*args: jax.Array) -> object:
            zeros = jax.custom_derivatives.zero_from_primal(args)
            return jax.jvp(functools.partial(apply, equation), args, zeros)

        try:
            return jax.make_jaxpr(pushed)(*map(aval_of, equation.invars))
        except Exception as error:  # A rule may refuse an order that no run will ask for.
            raise Unreadable from error
