"""Runs a member and its derivative in hybrax, and compares them with the reference."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import hybrax as hx
from hybrax._model.outcomes import DERIVATIVE_DOUBTS, VALUE_DOUBTS

from .references import Inputs, Reference, Target, reference
from .verdicts import Judgement, Verdict, classify, failure


class Status(NamedTuple):
    """How a run ended, and the time at which each kind of doubt arose, or infinity."""

    ok: jax.Array
    result: jax.Array
    doubts: dict[str, jax.Array]

    @classmethod
    def of(cls, sol) -> "Status":
        return cls(sol.ok, sol.result, sol.stats.doubts)

    def raised(self, kinds) -> tuple[str, ...]:
        return tuple(kind for kind in kinds if np.isfinite(self.doubts.get(kind, np.inf)))

    def result_name(self) -> str:
        return hx.Result(int(self.result)).name


# A function of the inputs, as JAX arrays, that returns the values to be judged and a `Status`.
Run = Callable[[dict[str, jax.Array]], tuple[jax.Array, Status]]


def final_state(system, x0, p, t1=None, **options) -> tuple[jax.Array, Status]:
    """The usual `Run`: the state at `t1`, by default p["t1"], with the default settings."""
    t1 = p["t1"] if t1 is None else t1
    sol = hx.simulate(system, x0, t1=t1, params=p, save="final", throw=False, **options)
    return sol.xs[-1], Status.of(sol)


def forward(run: Run, inputs, direction) -> tuple[jax.Array, Status]:
    """The derivative of `run` along `direction`, in forward mode."""
    return jax.jvp(run, (inputs,), (direction,), has_aux=True)[1:]


def reverse(run: Run, inputs, direction) -> tuple[np.ndarray, Status]:
    """The same, from the gradient of each value."""
    jacobian, status = jax.jacrev(run, has_aux=True)(inputs)
    parts = [np.tensordot(jacobian[name], move, move.ndim) for name, move in direction.items()]
    return np.sum(parts, axis=0), status


def as_arrays(inputs: Inputs, dtype="float64") -> dict[str, jax.Array]:
    return {name: jnp.asarray(np.asarray(value, dtype)) for name, value in inputs.items()}


def judge(
    run: Run, inputs: Inputs, truth: Reference, *, dtype="float64", differentiate=forward
) -> Judgement:
    """The verdicts on a plain call of `run` and on a differentiated one.

    They are two calls because a differentiated run chooses other steps and has other doubts. A
    doubt about the value bears on the gradient too, so one that the value has earned is no false
    alarm for the gradient.
    """
    arrays = as_arrays(inputs, dtype)
    values, status = run(arrays)
    if not status.ok:
        return failure(status.result_name())
    doubts = status.raised(VALUE_DOUBTS)
    correct = truth.value.accepts(values)
    value = classify(ok=True, doubted=bool(doubts), correct=correct, well_posed=truth.well_posed)

    slopes, status = differentiate(run, arrays, as_arrays(truth.direction, dtype))
    later = status.raised(VALUE_DOUBTS + DERIVATIVE_DOUBTS)
    gradient = classify(
        ok=bool(status.ok),
        doubted=bool(later),
        correct=truth.slope.accepts(slopes),
        well_posed=truth.well_posed and value is not Verdict.WARNED,
    )
    reasons = dict.fromkeys(doubts + later if status.ok else (*doubts, status.result_name()))
    detail = _compared("value", values, truth.value) + _compared("slope", slopes, truth.slope)
    return Judgement(value, gradient, tuple(reasons), detail)


def against(oracle, run: Run, *, fixed=(), dtype="float64") -> Callable[[Inputs], Judgement]:
    """The function that judges a member of a family by `oracle`. See `references.reference`."""

    def judged(inputs):
        return judge(run, inputs, reference(oracle, inputs, fixed=fixed, dtype=dtype), dtype=dtype)

    return judged


def _compared(label: str, found, target: Target) -> str:
    rows = zip(np.ravel(found), np.ravel(target.true), np.ravel(target.allowed), strict=True)
    return "".join(
        f"{label}[{i}] = {number:.12g}, should be {true:.12g} ± {allowed:.2g}\n"
        for i, (number, true, allowed) in enumerate(rows)
    )
