"""Where in the source an equation of a jaxpr was made.

JAX keeps three things with each equation: the Python calls that led to it from the function that
was being traced, the named scopes and transformations that it was made under, and for a call of
another jaxpr the function that this came from. None is a stable interface, so
`tests/jax_layer/test_provenance.py` holds what is assumed of them.
"""

import contextlib
import inspect
import itertools
import os
import sysconfig
import traceback
from collections.abc import Callable
from types import CodeType

import equinox
import jax

from .internals import Equation, jaxprs_in_params

# A Python function, by its file and its first line.
Function = tuple[str | None, int | None]

_HYBRAX = os.path.dirname(os.path.dirname(__file__))
# These never hold a model. The built-in models, which are public, count as the user's.
_MACHINERY = (
    *(os.path.dirname(file) + os.sep for file in (jax.__file__, equinox.__file__)),
    *(os.path.join(_HYBRAX, name) for name in os.listdir(_HYBRAX) if name.startswith("_")),
    contextlib.__file__,
)
_STANDARD_LIBRARY = sysconfig.get_path("stdlib") + os.sep


def identity(function: Callable[..., object]) -> Function:
    """The Python function under any `jit`, `custom_jvp` or other wrapper."""
    return _identity(inspect.unwrap(function).__code__)


def callers(equation: Equation) -> set[Function]:
    """The functions that were running when `equation` was made."""
    return {_identity(code) for code, _ in _calls(equation)}


def library_calls(equation: Equation) -> list[str]:
    """The places in JAX and Equinox that were running when `equation` was made."""
    codes = (code for code, _ in _calls(equation) if code.co_filename.startswith(_MACHINERY[:2]))
    return [_place(code, code.co_firstlineno) for code in codes]


def callee(equation: Equation) -> Function | None:
    """The function that `equation` calls, if it is one under `jit` or with a custom derivative."""
    if equation.primitive.name not in ("jit", "custom_jvp_call", "custom_vjp_call"):
        return None
    info = next(iter(jaxprs_in_params(equation.params))).debug_info
    return info.func_filename, info.func_lineno


def scopes(equation: Equation) -> list[str]:
    """The named scopes and the transformations under which it was made, outermost first."""
    return [entry.name for entry in equation.source_info.name_stack.stack]


def is_differentiated(equation: Equation) -> bool:
    """Whether it was made while a derivative was being taken."""
    return not {"jvp", "transpose"}.isdisjoint(scopes(equation))


def source_line(equation: Equation, enclosing: str | None = None) -> str | None:
    """The line of the user's that made `equation`, as "file.py:12".

    It is the innermost outside any installed package. If there is none, `equation` is part of a
    library's function, and the line is the `enclosing` one that called it. Without that, the model
    is itself an installed package, whose function is the outermost.
    """
    calls = [call for call in _calls(equation) if not call[0].co_filename.startswith(_MACHINERY)]
    own = [call for call in calls if not _is_installed(call[0])]
    if not own and (enclosing or not calls):
        return enclosing
    code, instruction = own[0] if own else calls[-1]
    stack = equation.source_info.traceback
    assert stack is not None
    return _place(code, stack.code_addr2line(code, instruction))


def calling_line() -> str:
    """The line from which the user has called hybrax."""
    frames = [(frame.f_code, line) for frame, line in traceback.walk_stack(inspect.currentframe())]
    others = [frame for frame in frames if not frame[0].co_filename.startswith(_MACHINERY)]
    own = [frame for frame in others if not _is_installed(frame[0])]
    return _place(*(own or others or frames)[0])


def _is_installed(code: CodeType) -> bool:
    folders, standard = (
        code.co_filename.split(os.sep),
        code.co_filename.startswith((_STANDARD_LIBRARY, "<frozen")),
    )
    return standard or "site-packages" in folders or "dist-packages" in folders


def _identity(code: CodeType) -> Function:
    return code.co_filename, code.co_firstlineno


def _place(code: CodeType, line: int) -> str:
    return f"{os.path.basename(code.co_filename)}:{line}"


def _calls(equation: Equation) -> list[tuple[CodeType, int]]:
    """Each running function and its instruction, from the innermost to the one being traced.

    Those beyond it are of whichever call first had it traced, since JAX reuses a jaxpr.
    """
    stack = equation.source_info.traceback
    calls = zip(*stack.raw_frames(), strict=True) if stack else ()
    return [*itertools.takewhile(lambda call: "trace_to_jaxpr" not in call[0].co_name, calls)]
