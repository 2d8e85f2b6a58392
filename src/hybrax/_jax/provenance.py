"""Where in the source an equation of a jaxpr was made."""

import contextlib
import itertools
import os
from collections.abc import Sequence
from typing import Any

import equinox
import jax

_HYBRAX = os.path.dirname(os.path.dirname(__file__))
_NOT_THE_USERS = (
    *(os.path.dirname(file) + os.sep for file in (jax.__file__, equinox.__file__)),
    *(os.path.join(_HYBRAX, name) for name in os.listdir(_HYBRAX) if name.startswith("_")),
    contextlib.__file__,
)


def source_line(equation: Any) -> str:
    """Where the user's code made an equation of a jaxpr, as "file.py:12", or else "unknown"."""
    for frame in _frames(equation):
        if not frame.file_name.startswith(_NOT_THE_USERS):
            return f"{os.path.basename(frame.file_name)}:{frame.line_num}"
    return "unknown"


def library_calls(equation: Any) -> list[tuple[str, str]]:
    """The files and functions of JAX through which the user's code made an equation."""
    inside = itertools.takewhile(
        lambda f: f.file_name.startswith(_NOT_THE_USERS), _frames(equation)
    )
    frames = [frame for frame in inside if frame.file_name.startswith(_NOT_THE_USERS[0])]
    return [(f.file_name.replace(os.sep, "/"), f.function_name.rpartition(".")[2]) for f in frames]


def scopes(equation: Any) -> str:
    """The named scopes in which an equation was made."""
    return str(equation.source_info.name_stack)


def is_library(jaxpr: Any) -> bool:
    """Whether a jaxpr is of one of JAX's own functions, whose lines are of an earlier call."""
    return (jaxpr.debug_info.func_filename or "").startswith(_NOT_THE_USERS[0])


def _frames(equation: Any) -> Sequence[Any]:
    traceback = equation.source_info.traceback
    return traceback.frames if traceback else ()
