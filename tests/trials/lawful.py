"""Judges a mechanism's run by the laws of contact, where there is no oracle for the motion."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import hybrax as hx
from hybrax._model.outcomes import VALUE_DOUBTS

from .judging import Status, as_arrays, judge
from .oracles import laws, moreau
from .references import Answer, Inputs, reference
from .verdicts import Judgement, Verdict, classify, failure

# These doubts say that the model has several motions or none that is smooth, or that its impact law
# gains energy. The motion still obeys the laws, so they are no warning of one that does not.
ABOUT_THE_MODEL = ("order", "ambiguous", "painleve", "energy")
# Differences need runs that are as accurate as those of an oracle.
TIGHT = 1e-12
# The impacts at the end of a Zeno sequence, whose number is arbitrary, are softer than this.
SOFT = 1e-3
# The laws are checked at these shares of a run.
ROWS = np.linspace(0, 1, 201)
# The time-stepper takes so many steps. Its error is of first order, but erratic, since it depends
# on where in a step each impact falls.
STEPS = (4000, 6000, 64000, 96000)


class Bodies:
    """A mechanism under gravity `g` alone, with a `size(p)` that gives its length and its mass.

    Its inputs hold its parameters, "x0" and "t1". Each method judges one member.
    """

    def __init__(self, system: hx.MechanicalSystem, size: Callable[[Inputs], tuple], g: float):
        self.system, self.size, self.g = system, size, g
        self.measured = jax.jit(jax.vmap(functools.partial(moreau.measured, system), (0, None)))
        self.stepped = jax.jit(functools.partial(moreau.run, system))

    def simulate(self, p, **options) -> hx.Solution:
        return hx.simulate(self.system, p["x0"], t1=p["t1"], params=p, throw=False, **options)

    def lawful(self, p: Inputs) -> Judgement:
        """By the laws, at each saved row."""

        def record(xs, forces):
            # Padded to one of a few lengths, so that few compilations serve.
            rows = np.resize(xs, (4 ** math.ceil(math.log(len(xs) + 255, 4)), xs.shape[1]))
            gaps, slips, friction, energy = (np.array(a)[: len(xs)] for a in self.measured(rows, p))
            parts = forces[..., 0], forces[..., 1:], friction, energy
            return laws.Record(gaps, slips, *parts, *self.size(p), self.g)

        return judge_by_laws(self.simulate(as_arrays(p), save=ROWS * p["t1"]), record)

    def by_differences(self, p: Inputs) -> Judgement:
        """By a far tighter run, and its derivative by the differences of such runs.

        Those follow the same one of several motions, so of the doubts about the model they can
        refute only that of the order.
        """

        def tight_run(p):
            sol = self.simulate(as_arrays(p), rtol=TIGHT)
            xs, log = np.asarray(sol.xs), sol.events
            if not sol.ok:
                return Answer(np.full_like(xs[0], np.nan), np.ones_like(xs[0]))
            return Answer(xs[-1], np.abs(xs).max(axis=0), tuple(np.asarray(log.index)[_hard(log)]))

        def default_run(p):
            sol = self.simulate(p)
            return sol.xs[-1], Status.of(sol)

        found = judge(default_run, p, reference(tight_run, p))
        if set(found.reasons) & set(ABOUT_THE_MODEL) <= {"order"}:
            return found
        value, gradient = (Verdict.WARNED if v is Verdict.FALSE_ALARM else v for v in found[:2])
        return found._replace(value=value, gradient=gradient)

    def by_time_steps(self, p: Inputs) -> Judgement:
        """By a time-stepper, whose finest run must be nearer than half way to its coarse ones.

        It is not judged unless its two finest agree twice as well as that, and the coarse ones are
        within a twentieth of the motion. No gradient is judged.
        """
        sol = self.simulate(as_arrays(p))
        status, xs = Status.of(sol), np.asarray(sol.xs)
        if not status.ok:
            return failure(status.result_name())._replace(gradient=Verdict.UNJUDGED)
        *others, fine = (np.asarray(self.stepped(as_arrays(p), jnp.int32(n))) for n in STEPS)
        sizes, ours = np.abs(xs[:, : len(fine)]).max(axis=0) + self.size(p)[0], xs[-1, : len(fine)]
        error, *coarse, own = (np.max(np.abs(q - fine) / sizes) for q in (ours, *others))
        change = np.max(coarse)
        # It merges impacts that are a few of its steps apart.
        apart = np.diff(np.asarray(sol.events.ts)[_hard(sol.events)]) / p["t1"] * STEPS[-1]
        converges = own <= change / 4 and change < 0.05 and not np.any((apart > 0) & (apart < 4))
        correct = bool(error <= change / 2 + laws.ACCURACY) if converges else None
        doubts = status.raised(VALUE_DOUBTS)
        value = classify(ok=True, doubted=bool(doubts), correct=correct, well_posed=False)
        detail = (
            f"off by {error:.2g}, the finer run by {own:.2g}, the coarse ones by {change:.2g}\n"
        )
        return Judgement(value, Verdict.UNJUDGED, doubts, detail)


def judge_by_laws(sol, record: Callable[[np.ndarray, np.ndarray], laws.Record]) -> Judgement:
    """The verdict on `sol`, of which `record(states, forces)` measures what the laws are about.

    Laws cannot show that a member is well posed, so a doubt counts as a warning. The exception is
    one that an impact gains energy, which the log of events can refute. No gradient is judged.
    """
    status = Status.of(sol)
    if not status.ok:
        return failure(status.result_name())._replace(gradient=Verdict.UNJUDGED)
    forces = np.asarray(sol.forces)
    broken = laws.broken(record(np.asarray(sol.xs), forces))
    doubts = status.raised(VALUE_DOUBTS)
    excused = {"gains energy"} if "energy" in doubts else set()
    if set(broken) - excused:
        doubts = tuple(kind for kind in doubts if kind not in ABOUT_THE_MODEL)
    refuted = doubts == ("energy",) and not _may_have_gained(sol.events, record, forces)
    value = classify(ok=True, doubted=bool(doubts), correct=not broken, well_posed=refuted)
    detail = "".join(f"{law}, by {share:.2g} of its size\n" for law, share in broken.items())
    return Judgement(value, Verdict.UNJUDGED, (*doubts, *broken), detail)


def _hard(events) -> np.ndarray:
    return np.abs(np.asarray(events.after) - np.asarray(events.before)).max(axis=1) > SOFT


def _may_have_gained(events, record, forces) -> bool:
    count = int(events.count)
    if count > len(events.ts):
        return True
    before, after = (
        record(np.asarray(xs)[:count], forces).energy for xs in (events.before, events.after)
    )
    return bool(np.any(after > before))
