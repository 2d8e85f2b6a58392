"""What a search returns."""

import functools
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree, Real

from .._jax.arrays import is_traced
from .._jax.tree import replace
from .._model.layout import Layout
from .._shooting.driver import Numeric
from .._shooting.joining import Selection, delayed, joined, select, take
from .._shooting.packing import Packed
from .._simulate.interpolation import logs_of
from .._simulate.solution import Solution, on_trees
from .floquet import product, spectrum
from .node_placement import genuine
from .search import Found, Reason
from .segment import Shot, finite
from .shooting import Nodes, OrbitProblem

T = TypeVar("T")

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
    Reason.NOT_SYMMETRIC: "The run closes under the symmetry once, but its next period is not the "
    "image of the first. The map must take every motion of the system to another, with these "
    "params. If the system depends on time, pass forced=True and the time after which the forcing "
    "is its own image.",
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
        monodromy: The derivative in `x0` of the state one period later, or of its image under the
            symmetry.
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
    _nodes: Nodes  # From which a curve of bifurcations starts.
    _projector: Float[Array, "n n"]  # That of the `Drift`.
    _drifting: tuple[int, ...] = eqx.field(static=True)
    _forced: bool = eqx.field(static=True)
    _layout: Layout | None

    @property
    def _vector(self) -> Numeric:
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
            f"  events a period: {sum(int(log.count) for log in logs_of(self.solution).values())}"
        )


def _numbers(x: Numeric) -> str:
    digits = "{:.10g}".format
    return np.array2string(
        np.asarray(x), 10**6, separator=", ", threshold=12, formatter={"float_kind": digits}
    )


@np.errstate(all="ignore")
def report(found: Found, problem: OrbitProblem) -> Orbit:
    """The orbit that was `found`, in NumPy and with vectors for its states."""
    fit, runs, count = found.best.fit, found.runs, len(found.best.nodes.xs)
    parts, ok = take(runs, found.order), found.reason == Reason.CONVERGED
    floquet, fine = (
        spectrum(problem, fit, finite(jacobians), runs.velocity[count - 1])
        for jacobians in (runs.jacobian[:count], found.fine_jacobians)
    )
    ranked = floquet.ranked
    doubt = SAFETY * (abs(fine.ranked - ranked) + floquet.error + problem.tolerance)
    stable, unstable = (ranked + doubt < 1).all(), (ranked - doubt > 1).any()

    fields: dict[str, PyTree] = {
        "period": found.best.nodes.period,
        "monodromy": product(finite(parts.jacobian)),
        "multipliers": floquet.multipliers,
        "spectral_radius": floquet.moduli.max(),
    }
    fields = {name: np.where(ok, value, np.nan) for name, value in fields.items()} | {
        "mode": parts.segment.mode[0],
        "trivial": ok & floquet.trivial,
        "stable": ok & stable,
        "undecided": ok & ~stable & ~unstable,
        "residual": fit.residual,
        "error": found.error,
        "_reason": np.int32(found.reason),
        "_suspects": found.suspects,
        "_nodes": found.best.nodes,
        "_projector": fit.drift.projector,
    }
    solution = _joined(parts, problem.t0 if ok else parts.segment.t[0], problem.steps)
    fields |= {"_drifting": problem.drifting, "_forced": problem.forced, "_layout": None}
    orbit = Orbit(x0=parts.segment.x[0], solution=solution, **fields)
    return in_precision(orbit, fit.scale.dtype)


def in_precision(tree: T, dtype: np.dtype) -> T:
    """`tree` with arrays for leaves, whose real and complex numbers have the digits of `dtype`."""
    dtypes = {"f": dtype, "c": np.result_type(dtype, np.complex64)}
    return jax.tree.map(lambda x: np.asarray(x, dtypes.get(np.asarray(x).dtype.kind)), tree)


def for_the_user(orbit: Orbit, signs: Numeric | None, layout: Layout | None) -> Orbit:
    """`orbit` in arrays of JAX, with states of this `layout`. `signs` are a `SwitchedSystem`'s."""
    if not is_traced(orbit):  # One call moves its hundred arrays ten times as fast as one for each.
        orbit = _unpacked(Packed.of(orbit))
    if signs is not None:
        orbit = replace(orbit, mode=jnp.asarray(signs))
    if layout is not None:
        x0, monodromy = layout.tree(orbit.x0), layout.jacobian(orbit.monodromy)
        solution = on_trees(orbit.solution, layout)
        orbit = replace(orbit, x0=x0, monodromy=monodromy, solution=solution, _layout=layout)
    return orbit


_unpacked = jax.jit(Packed.opened)


def end_to_end(parts: Shot, start: Numeric) -> Solution:
    """The runs of `parts`, moved in time so that they follow one another from `start`."""
    t, duration = parts.segment[:2]
    return delayed(parts.solution, start + duration.cumsum() - duration - t)


def one_period(parts: Shot, steps: int) -> Selection:
    """How to join `parts`, of `steps` steps each but for the two that share a segment."""
    rows = (len(parts.segment.t) - 1) * steps + 2
    selection = select(parts.solution, rows, functools.partial(genuine, parts))
    # The first row of a run is on no guard yet and has no forces. The last is the same point,
    # unless it is its image.
    if parts.images is None:
        selection.rows[0] = parts.solution.ts.size - 1
    return selection


def _joined(parts: Shot, start: Numeric, steps: int) -> Solution:
    """`parts` as one run from the time `start`, up to the first that fails."""
    solution = joined(end_to_end(parts, start), one_period(parts, steps))
    solution.ts[0], solution.xs[0] = start, parts.segment.x[0]
    return replace(solution, stats=replace(solution.stats, t=solution.ts[-1]))
