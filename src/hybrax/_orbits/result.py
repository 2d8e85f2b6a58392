"""What a search returns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree, Real

from .._jax.arrays import is_traced
from .._model.layout import Layout
from .._simulate.interpolation import logs_of, map_rows
from .._simulate.solution import Solution, joined_stats, map_states
from .arrays import Arr, finite, library, take
from .floquet import product, spectrum
from .node_placement import genuine
from .segment import Shot
from .shooting import Shooting
from .state import Reason, SearchState

# A multiplier is uncertain by this many times the sum of its known errors.
SAFETY = 4

_MESSAGES = {
    Reason.NOT_CONVERGED: "The search did not converge: the segments still miss by "
    "{residual:.2g} of the orbit's size. There may be no orbit here. If there is, improve the "
    "guess, or raise segments for a very unstable one, or steps for a family of them.",
    Reason.EQUILIBRIUM: "The search collapsed to an equilibrium or a state of rest, near x = {x}. "
    "If there is an orbit, start closer to it, or raise segments for an unstable one.",
    Reason.ZERO_PERIOD: "The period collapsed to zero, near x = {x}. If there is an orbit, start "
    "closer to it.",
    Reason.SIMULATION_FAILED: "The guess cannot be followed for a period. {run}",
    Reason.WRONG_MODE: "The run does not return to the mode it starts in. The period may be a "
    "multiple of the one given, or `mode` may not be that of the guess.",
    Reason.NOT_PERIODIC: "The run closes once, but not when it starts at a later time. If the "
    "system or its control depends on time, pass forced=True and a multiple of the forcing's "
    "period. A drifting state must drift along a symmetry, or be an angle.",
    Reason.UNRESOLVED: "The run closes, but not on another grid, so the orbit may come from the "
    "discretisation. Raise steps, or segments if it is very unstable.",
    Reason.OFF_CONSTRAINT: "The run closes, but the constraint is not zero at x = {x}. It must be "
    "zero all along the arc of the guess, as a conserved quantity is.",
}
_DRIFTS = (
    " In the run from the guess, {names} kept drifting. If {they} need not return, pass {fix}."
)


class Orbit(eqx.Module):
    """A periodic orbit and its stability, or the reason why none was found.

    Unless it is `ok`, `period`, `monodromy`, `multipliers` and `spectral_radius` are NaN, and
    `x0` and `solution` show where the search ended.

    Attributes:
        x0: The point of the orbit that corresponds to the guess.
        mode: Its mode, as `simulate` takes it.
        period: The period. For an autonomous system it is the shortest.
        monodromy: The derivative of the state one period after `x0`, in `x0`.
        multipliers: Its eigenvalues, largest modulus first.
        trivial: Marks the multipliers along the flow of an autonomous system, along a drift, and
            across the family that a constraint picks from.
        spectral_radius: The largest modulus of the others.
        stable: Whether they are all inside the unit circle, by more than their errors.
        undecided: Whether one is too near the circle to tell, and none is clearly outside.
        residual: How far the segments are from closing, relative to the range of each state.
        error: How far the orbit is from the exact one, in the same measure, as estimated by a run
            with half the step.
        solution: One period from `x0`, with its events. The rows are not evenly spaced.
    """

    x0: PyTree
    mode: Real[Array, "*surfaces"]
    period: Float[Array, ""]
    monodromy: PyTree
    multipliers: Complex[Array, " n"]
    trivial: Bool[Array, " n"]
    spectral_radius: Float[Array, ""]
    stable: Bool[Array, ""]
    undecided: Bool[Array, ""]
    residual: Float[Array, ""]
    error: Float[Array, ""]
    solution: Solution
    _reason: Int[Array, ""]
    _suspects: Bool[Array, " n"]
    _drifting: tuple[int, ...] = eqx.field(static=True)
    _layout: Layout | None

    @property
    def _vector(self) -> Arr:
        """`x0` as a vector."""
        return self.x0 if self._layout is None else self._layout.vector(self.x0, self.period.dtype)

    @property
    def _labels(self) -> list[str]:
        return (self._layout or Layout.of(self.x0)).labels

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether an orbit was found."""
        return self._reason == int(Reason.CONVERGED)

    @property
    def reason(self) -> str | np.ndarray:
        """How the search ended, in a word, or an array of words for a batch. Not under `jit`."""
        words = np.array([reason.name.lower() for reason in Reason])[np.asarray(self._reason)]
        return words if words.ndim else str(words)

    @property
    def message(self) -> str:
        """What was found, or the cause and remedy of a failure. Not for use under `jit`."""
        if self._reason.ndim > 0:
            failed = np.argwhere(~np.asarray(self.ok))
            if len(failed) == 0:
                return "All searches found an orbit."
            first = take(self, tuple(failed[0])).message
            counts = f"{len(failed)} of {self._reason.size}"
            return f"{counts} searches failed. Member {failed[0].tolist()}: {first}"
        if not self.ok:
            cause = _MESSAGES[Reason(int(self._reason))].format(
                residual=float(self.residual),
                x=_numbers(self._vector),
                run="Its derivative is not finite."
                if self.solution.result == 0
                else self.solution.message,
            )
            return cause + self._drift_hint()
        period, radius = float(self.period), float(self.spectral_radius)
        if self.undecided:
            return (
                f"An orbit of period {period:.10g}. A multiplier, of modulus {radius:.10g}, is too "
                "near the unit circle to decide whether it is stable."
            )
        kind = "A stable" if self.stable else "An unstable"
        return f"{kind} orbit of period {period:.10g}, with spectral radius {radius:.6g}."

    def _drift_hint(self) -> str:
        states = [i for i in np.flatnonzero(self._suspects).tolist() if i not in self._drifting]
        if not states:
            return ""
        listed = [self._labels[i] if self._layout else i for i in (*self._drifting, *states)]
        return _DRIFTS.format(
            names=" and ".join(self._labels[i] for i in states),
            they="they" if len(states) > 1 else "it",
            fix=f"drifting={listed}",
        )

    def __repr__(self) -> str:
        if is_traced(self) or not all(map(eqx.is_array, jax.tree.leaves(self))):
            return eqx.tree_pformat(self)
        if self._reason.ndim > 0:
            return f"Orbit: a batch of shape {self._reason.shape}. {self.message}"
        if not self.ok:
            return f"Orbit: none found. {self.message}"
        multipliers = ", ".join(
            f"{value if value.imag else value.real:.7g}" for value in np.asarray(self.multipliers)
        )
        return (
            f"Orbit: {self.message}\n  x0: {_numbers(self._vector)}\n  multipliers: {multipliers}\n"
            f"  events a period: {int(self.solution.events.count)}"
        )


def _numbers(x: Any) -> str:
    formatter: Any = {"float_kind": "{:.10g}".format}
    return np.array2string(np.asarray(x), 10**6, separator=", ", threshold=12, formatter=formatter)


def report(found: SearchState, problem: Shooting, signs: Any, layout: Layout | None) -> Orbit:
    """The orbit that was `found`. `signs` is the `mode` of a `SwitchedSystem`."""
    xp, (nodes, fit, closed, _) = library(found), found.kept
    shots, ok = found.pieces, found.reason == 0

    floquet, fine = (
        spectrum(problem, fit, finite(jacobians), closed.velocity[-1])
        for jacobians in (closed.jacobian, found.fine_jacobians)
    )
    ranked = floquet.ranked
    doubt = SAFETY * (abs(fine.ranked - ranked) + floquet.drift + problem.tolerance)
    stable, unstable = (ranked + doubt < 1).all(), (ranked - doubt > 1).any()

    def valid(value: Arr) -> Arr:
        return xp.where(ok, value, np.nan)

    x0, monodromy = found.head.segment.x, valid(product(finite(shots.jacobian)))
    solution = _joined(shots, xp.where(ok, problem.t0, found.head.segment.t), problem.steps)
    if layout is not None:
        x0, monodromy = layout.tree(x0), layout.jacobian(monodromy)
        solution = map_states(layout.tree, solution)
    return Orbit(
        x0=x0,
        mode=found.tail.solution.modes[-1] if signs is None else signs,
        period=valid(nodes.period),
        monodromy=monodromy,
        multipliers=valid(floquet.multipliers),
        trivial=floquet.trivial & ok,
        spectral_radius=valid(floquet.moduli.max()),
        stable=ok & stable,
        undecided=ok & ~stable & ~unstable,
        residual=fit.residual,
        error=found.error,
        solution=solution,
        _reason=found.reason,
        _suspects=found.suspects,
        _drifting=problem.drifting,
        _layout=layout,
    )


def _joined(shots: Shot, start: Arr, steps: int) -> Solution:
    """`shots`, of `steps` steps each, as one run from time `start`, up to the first that fails."""
    xp, segments, pieces = library(shots), shots.segment, shots.solution
    count = len(segments.t)
    failed = pieces.result != 0
    last = xp.where(failed.any(), failed.argmax(), count - 1)
    reached = (xp.arange(count) <= last) & ((segments.duration > 0) | failed)
    shifts = (start + xp.cumsum(segments.duration) - segments.duration - segments.t)[:, None]

    def gathered(kept: Arr, size: int) -> tuple[Arr, Arr]:
        """The flat indices of the `kept` entries, and then the last of them again."""
        kept = kept.reshape(-1)
        places = xp.arange(size, dtype=np.int32)
        total = xp.cumsum(kept, dtype=np.int32)
        index = xp.searchsorted(total, xp.minimum(places + 1, total[-1]))
        return index, places < total[-1]

    def flat(values: Arr) -> Arr:
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    def joined_log(log: Any) -> Any:
        if not log.ts.shape[1]:
            return take(log, 0)
        kept, size = genuine(shots, log) & reached[:, None], log.ts.shape[1]
        index, used = gathered(kept, size)

        def column(values: Arr) -> Arr:
            blank = np.array(-1 if values.dtype.kind == "i" else 0, values.dtype)
            return xp.where(used.reshape(-1, *[1] * (values.ndim - 2)), flat(values)[index], blank)

        unlogged = xp.where(reached, xp.maximum(log.count - size, 0), 0)
        return dataclasses.replace(
            jax.tree.map(column, dataclasses.replace(log, count=None)),
            count=kept.sum(dtype=np.int32) + unlogged.sum(dtype=np.int32),
            ts=xp.where(used, flat(finite(log.ts) + shifts)[index], np.inf),
        )

    # A segment's first row repeats the end of the one before, so the tail's end is the start.
    advanced = xp.diff(pieces.ts, axis=1, prepend=pieces.ts[:, :1]) > 0
    index, _ = gathered(advanced & reached[:, None], (count - 1) * steps + 1)
    ts = xp.concatenate([start[None], flat(pieces.ts + shifts)[index]])
    joined = map_rows(lambda rows: xp.concatenate([rows[-1, -1:], flat(rows)[index]]), pieces)
    joined = dataclasses.replace(joined, xs=xp.concatenate([segments.x[:1], joined.xs[1:]]))
    doubts = jax.tree.map(lambda ts: ts + shifts[:, 0], pieces.stats.doubts)
    stats = dataclasses.replace(
        joined_stats(dataclasses.replace(pieces.stats, doubts=doubts), last),
        steps=xp.where(reached, pieces.stats.steps, 0).sum(dtype=np.int32),
        t=ts[-1],
    )
    logs = {name: joined_log(log) for name, log in logs_of(pieces).items()}
    return dataclasses.replace(joined, **logs, ts=ts, result=pieces.result[last], stats=stats)
