"""What a search returns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._simulate.solution import Events, Solution
from .arrays import Arr, finite, is_traced, library, take
from .floquet import product, spectrum
from .node_placement import genuine_events
from .search import Found
from .shooting import Shooting
from .state import Reason

# A multiplier is uncertain by this many times the sum of its known errors.
SAFETY = 4

_MESSAGES = {
    Reason.NOT_CONVERGED: "The search did not converge: the legs still miss by {residual:.2g} of "
    "the orbit's size. There may be no orbit here. If there is, improve the guess, or raise "
    "segments for a very unstable one, or steps for a family of them.",
    Reason.EQUILIBRIUM: "The search collapsed to an equilibrium or a state of rest, near x = {x}. "
    "If there is an orbit, start closer to it, or raise segments for an unstable one.",
    Reason.ZERO_PERIOD: "The period collapsed to zero, near x = {x}. If there is an orbit, start "
    "closer to it.",
    Reason.SIMULATION_FAILED: "The guess cannot be followed for a period. {run}",
    Reason.WRONG_MODE: "The run does not return to the mode it starts in. The period may be a "
    "multiple of the one given, or `mode` may not be that of the guess.",
    Reason.NOT_PERIODIC: "The run closes once, but not when it starts at a later time. If the "
    "system or its control depends on time, pass forced=True and a multiple of the forcing's "
    "period.",
    Reason.UNRESOLVED: "The run closes, but not on another grid, so the orbit may come from the "
    "discretisation. Raise steps, or segments if it is very unstable.",
}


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
        trivial: Marks the multiplier along the flow of an autonomous system.
        spectral_radius: The largest modulus of the others.
        stable: Whether they are all inside the unit circle, by more than their errors.
        undecided: Whether one is too near the circle to tell, and none is clearly outside.
        residual: How far the legs are from closing, relative to the range of each state.
        error: How far the orbit is from the exact one, in the same measure, as estimated by a run
            with half the step.
        solution: One period from `x0`, with its events. The rows are not evenly spaced.
    """

    x0: Float[Array, " n"]
    mode: Array
    period: Float[Array, ""]
    monodromy: Float[Array, "n n"]
    multipliers: Complex[Array, " n"]
    trivial: Bool[Array, " n"]
    spectral_radius: Float[Array, ""]
    stable: Bool[Array, ""]
    undecided: Bool[Array, ""]
    residual: Float[Array, ""]
    error: Float[Array, ""]
    solution: Solution
    _reason: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether an orbit was found."""
        return self._reason == int(Reason.CONVERGED)

    @property
    def reason(self) -> Any:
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
            return _MESSAGES[Reason(int(self._reason))].format(
                residual=float(self.residual),
                x=_numbers(self.x0),
                run="Its derivative is not finite."
                if self.solution.result == 0
                else self.solution.message,
            )
        period, radius = float(self.period), float(self.spectral_radius)
        if self.undecided:
            return (
                f"An orbit of period {period:.10g}. A multiplier, of modulus {radius:.10g}, is too "
                "near the unit circle to decide whether it is stable."
            )
        kind = "A stable" if self.stable else "An unstable"
        return f"{kind} orbit of period {period:.10g}, with spectral radius {radius:.6g}."

    def __repr__(self) -> str:
        concrete = all(eqx.is_array(leaf) for leaf in jax.tree.leaves(self))
        if not concrete or is_traced(self):
            return eqx.tree_pformat(self)
        if self._reason.ndim > 0:
            return f"Orbit: a batch of shape {self._reason.shape}. {self.message}"
        if not self.ok:
            return f"Orbit: none found. {self.message}"
        multipliers = ", ".join(
            f"{value if value.imag else value.real:.7g}" for value in np.asarray(self.multipliers)
        )
        return (
            f"Orbit: {self.message}\n  x0: {_numbers(self.x0)}\n  multipliers: {multipliers}\n"
            f"  events a period: {int(self.solution.events.count)}"
        )


def _numbers(x: Any) -> str:
    formatter: Any = {"float_kind": "{:.10g}".format}
    return np.array2string(np.asarray(x), 10**6, separator=", ", threshold=12, formatter=formatter)


def report(found: Found, problem: Shooting, signs: Any) -> Orbit:
    """The orbit that was `found`. `signs` is the `mode` of a `SwitchedSystem`."""
    xp, runs, scale = library(found), found.runs, found.fit.scale
    count, ok = len(found.nodes.xs), found.reason == 0
    # From the reported point: the head, the other legs in turn, and the tail.
    others = (found.section.leg + xp.arange(1, count, dtype=np.int32)) % count
    sequence = xp.concatenate(
        [xp.full(1, count + 1, np.int32), others, xp.full(1, count, np.int32)]
    )

    velocity = None if problem.forced else runs.velocity[count - 1]
    floquet = spectrum(product(finite(runs.jacobian[:count])), velocity, scale)
    moduli = floquet.moduli
    fine = spectrum(product(found.fine_jacobians), velocity, scale).moduli
    drift = xp.where(floquet.trivial, abs(floquet.multipliers - 1), 0).sum()
    ranked = xp.sort(moduli)
    doubt = SAFETY * (abs(xp.sort(fine) - ranked) + drift + problem.tolerance)
    stable, unstable = (ranked + doubt < 1).all(), (ranked - doubt > 1).any()

    def valid(value: Arr) -> Arr:
        return xp.where(ok, value, np.nan)

    return Orbit(
        x0=runs.end[count],
        mode=runs.solution.modes[count, -1] if signs is None else signs,
        period=valid(found.nodes.period),
        monodromy=valid(product(finite(runs.jacobian[sequence]))),
        multipliers=valid(floquet.multipliers),
        trivial=floquet.trivial & ok,
        spectral_radius=valid(moduli.max()),
        stable=ok & stable,
        undecided=ok & ~stable & ~unstable,
        residual=found.fit.residual,
        error=found.error,
        solution=_joined(
            found, sequence, xp.where(ok, problem.t0, found.legs.t[count + 1]), problem
        ),
        _reason=found.reason,
    )


def _joined(found: Found, sequence: Arr, start: Arr, problem: Shooting) -> Solution:
    """The legs in `sequence` as one run from time `start`, up to the first that fails."""
    xp = library(found)
    legs, runs = take((found.legs, found.runs), sequence)
    pieces, count = runs.solution, len(sequence)
    failed = pieces.result != 0
    last = xp.where(failed.any(), failed.argmax(), count - 1)
    reached = (xp.arange(count) <= last) & ((legs.duration > 0) | failed)
    shifts = (start + xp.cumsum(legs.duration) - legs.duration - legs.t)[:, None]

    def gathered(kept: Arr, size: int) -> tuple[Arr, Arr]:
        """The flat indices of the `kept` entries, and then the last of them again."""
        kept = kept.reshape(-1)
        places = xp.arange(size, dtype=np.int32)
        total = xp.cumsum(kept, dtype=np.int32)
        index = xp.searchsorted(total, xp.minimum(places + 1, total[-1]))
        return index, places < total[-1]

    def flat(values: Arr) -> Arr:
        return values.reshape(-1, *values.shape[2:])

    # A leg's first row repeats the end of the one before, so the tail's end serves as the start.
    advanced = xp.diff(pieces.ts, axis=1, prepend=pieces.ts[:, :1]) > 0
    index, _ = gathered(advanced & reached[:, None], (count - 1) * problem.steps + 1)
    ts = xp.concatenate([start[None], flat(pieces.ts + shifts)[index]])
    xs, modes, on_guard, signs = jax.tree.map(
        lambda rows: xp.concatenate([rows[-1, -1:], flat(rows)[index]]),
        (pieces.xs, pieces.modes, pieces.on_guard, pieces.signs),
    )

    log = pieces.events
    genuine = genuine_events(legs, runs, xp.roll(pieces.on_guard[:, -1], 1)) & reached[:, None]
    index, used = gathered(genuine, log.ts.shape[1])
    unlogged = xp.where(reached, xp.maximum(log.count - log.ts.shape[1], 0), 0)
    events = Events(
        count=genuine.sum(dtype=np.int32) + unlogged.sum(dtype=np.int32),
        ts=xp.where(used, flat(finite(log.ts) + shifts)[index], np.inf),
        kinds=xp.where(used, flat(log.kinds)[index], -1),
        edges=xp.where(used, flat(log.edges)[index], -1),
        before=xp.where(used[:, None], flat(log.before)[index], 0),
        after=xp.where(used[:, None], flat(log.after)[index], 0),
    )
    stats = dataclasses.replace(
        take(pieces.stats, last),
        steps=xp.where(reached, pieces.stats.steps, 0).sum(dtype=np.int32),
        t=ts[-1],
        resolving_h=pieces.stats.resolving_h.min(),
        under_resolved=pieces.stats.under_resolved.any(),
    )
    rows = {"ts": ts, "xs": xs, "modes": modes, "on_guard": on_guard, "signs": signs}
    return dataclasses.replace(
        pieces, **rows, events=events, result=pieces.result[last], stats=stats
    )
