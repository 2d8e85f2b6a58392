"""The one place that tells the user of doubts, for every tool and under every transformation.

A tool asks `doubts_of` which kinds its run has, and hands them to `report_doubts` with its result:

    solution = report_doubts(solution, doubts_of(solution.stats, system), solution.stats)

The kinds and their words are the rows of `outcomes.DOUBTS`.
"""

import dataclasses
import functools
import math
import operator
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.arrays import is_traced
from .._jax.callbacks import at_run_time, on_host, tied, when_differentiated
from .._jax.internals import known_values
from .._model.outcomes import DOUBTS, AccuracyWarning
from .._relaxed.relax import Relaxed
from .messages import law_broken, member, switches_in_doubt
from .record import Flags
from .solution import Stats
from .throw import Failure

T = TypeVar("T")
# The words that open the sentence about a doubt. A function is given the members that have it.
Subject: TypeAlias = str | Callable[[np.ndarray], str]

# Crossing speeds change a little with the step, so the step that is advised leaves room.
MARGIN = 0.9
# The packages whose frames may lie between the user's call and this file.
_LIBRARIES = frozenset({"hybrax", "jax", "equinox", "optax", "contextlib"})


def doubts_of(stats: Stats, system: object = None, *, throw: bool = True) -> Flags:
    """The doubts of a run of `system`, less those that the user has silenced.

    `throw=False` silences every `AccuracyWarning`, and `relax(..., warn=False)` every doubt about
    the derivative.
    """
    flags = {kind: _readable(t) < np.inf for kind, t in (stats.doubts or {}).items()}
    if stats._remarks.kinks:
        flags["kinks"] = np.ones(np.shape(stats.t), bool)
    if isinstance(system, Relaxed):
        flags["under_resolved"] = _readable(stats.under_resolved)
        if not system.warn:
            flags = {kind: flag for kind, flag in flags.items() if not DOUBTS[kind].derivative}
    return {k: flag for k, flag in flags.items() if throw or DOUBTS[k].warning != AccuracyWarning}


def report_doubts(
    result: T,
    flags: Mapping[str, Array | np.ndarray],
    stats: Stats,
    *,
    is_derivative: bool = False,
    witness: PyTree = None,
    subject: Subject | None = None,
    failure: Failure | None = None,
    **figures: ArrayLike,
) -> T:
    """`result`, which warns of each kind of doubt that is flagged, once for a whole batch.

    If the flags are not known yet, the warning comes at run time, from a branch that is taken only
    if one is set. It is tied to the arrays of `result`, so the caller must return those.

    Args:
        result: What the tool returns, as any tree.
        flags: The doubts, usually from `doubts_of`.
        stats: The run that they are about, which supplies the figures of the message.
        is_derivative: Whether `result` is itself a derivative. If not, doubts about the derivative
            are told only when `witness` is differentiated.
        witness: A small part of `result` that has a derivative whenever the rest has. By default
            it is the time at which the run ended.
        subject: Names the runs that are in doubt, where "member [3]" would not do.
        failure: One to raise in place of the warning. They share a call of the host, since a device
            whose call has raised takes no part in a second one, and the others would wait for it.
        **figures: Further fields for the texts, each with a value for every member.
    """
    flags = {kind: flag for kind, flag in flags.items() if _may_be_set(flag)}
    if not flags and failure is None:
        return result
    warn = _Warn(_Call.of_user() if flags else None, subject)
    now = {k: flag for k, flag in flags.items() if DOUBTS[k].derivative <= is_derivative}
    if failure is not None:
        flag = _any(now | {"failure": failure.happened})
        result = tied(result, at_run_time(warn, flag, (now, stats, figures, failure)))
    elif now:
        result = tied(result, on_host(_any(now), warn, now, stats, figures))
    witness = stats.t if witness is None else witness
    for order in (1, 2) if is_traced(witness) else ():
        later = {k: flags[k] for k in flags if DOUBTS[k].derivative == order + is_derivative}
        if later:
            told = warn, later, stats, figures
            result = when_differentiated(result, witness, _any(later), *told, order=order)
    return result


def _readable(value: Array) -> Array | np.ndarray:
    """`value` in NumPy if it is known, since comparing it in JAX would cost a dispatch."""
    return value if is_traced(value) else np.asarray(value)


def _may_be_set(flag: Array | np.ndarray) -> bool:
    """Under `grad` or `vmap` alone the flags are known, so a run with no doubt pays for no call."""
    known = known_values(flag)
    return known is None or bool(np.asarray(known).any())


def _any(flags: Flags) -> Array | np.ndarray:
    return functools.reduce(operator.or_, flags.values())


class _Call(NamedTuple):
    """A line of the user's code. It is noted at once, since a compiled run has no such stack."""

    filename: str
    lineno: int
    module: str

    @staticmethod
    def of_user() -> "_Call":
        """The innermost call that is not made by one of the libraries."""
        frame = sys._getframe()
        while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
            frame = frame.f_back
        module = frame.f_globals.get("__name__", "<string>")
        return _Call(frame.f_code.co_filename, frame.f_lineno, module)

    def warn(self, message: str, category: type[Warning]) -> None:
        """As `warnings.warn` from this line, whose module remembers what it has shown."""
        names = getattr(sys.modules.get(self.module), "__dict__", {})
        registry = names.setdefault("__warningregistry__", {})
        warnings.warn_explicit(message, category, self.filename, self.lineno, self.module, registry)


# Unlike a closure this equals its copies, so it is compiled once.
@dataclasses.dataclass(frozen=True)
class _Warn:
    """Gives one warning of each class, with a line for each kind of doubt."""

    call: _Call | None
    subject: Subject | None

    def __call__(
        self,
        flags: dict[str, np.ndarray],
        stats: Stats,
        figures: dict[str, np.ndarray],
        failure: Failure | None = None,
    ) -> None:
        if failure is not None:
            failure.throw(stats)
        if self.call is None:
            return
        lines: dict[type[Warning], list[str]] = {}
        for kind, doubt in DOUBTS.items():
            if kind in flags and flags[kind].any():
                line = _sentence(kind, flags[kind], stats, figures, self.subject)
                lines.setdefault(doubt.warning, []).append(line)
        for category, own in lines.items():
            self.call.warn("\n".join(own), category)


def _sentence(
    kind: str,
    flags: np.ndarray,
    stats: Stats,
    figures: dict[str, np.ndarray],
    subject: Subject | None,
) -> str:
    """The text of `kind`, with the figures of the first member that has it."""
    (first, figures), index = member((stats, figures), flags)
    text, count = DOUBTS[kind].text, f"{flags.sum()} of {flags.size}"
    time = (first.doubts or {}).get(kind)
    if subject is not None:
        opening = subject if isinstance(subject, str) else subject(flags)
    elif flags.ndim and "{runs}" not in text:
        opening = f"{count} runs are in doubt. In member {index}, "
    else:
        opening = ""
    text = opening + text.format(
        t="t0" if time is None else f"{float(time):.6g}",
        kinks=", ".join(first._remarks.kinks),
        guards=" and ".join(f"edge {name!r}" for name in first._remarks.unreached),
        switches=switches_in_doubt(first),
        breach=law_broken(-1 if first._breach is None else int(first._breach), first._edge_names),
        error=f"{0 if first.error is None else float(first.error):.0%}",
        runs=f"{count} relaxed runs" if flags.ndim else "a relaxed run",
        h=_advised(float(np.broadcast_to(stats.resolving_h, flags.shape)[flags].min())),
        **jax.tree.map(np.ndarray.item, jax.tree.map(np.asarray, figures)),
    )
    return text[0].upper() + text[1:]


def _advised(resolving_h: float) -> str:
    """A step that resolves every strip, rounded down to two digits."""
    h = max(MARGIN * resolving_h, np.finfo(float).tiny)
    if not math.isfinite(h):
        return "any"
    digit = 10.0 ** (math.floor(math.log10(h)) - 1)
    return f"{h // digit * digit:.2g}"
