"""The codes by which an execution reports what happened, and the kinds of doubt."""

import enum
from typing import NamedTuple


class Result(enum.IntEnum):
    """How a run ended, as an integer code. The first two are `ok`; the rest are failures.

    Attributes:
        SUCCESS: The run reached `t1`.
        TERMINATED: An edge with no target fired.
        LEFT_DOMAIN: The state left its mode's domain where no edge fires.
        NONFINITE: The state became NaN or infinite.
        ENDLESS_JUMPS: A chain of jumps at one instant is neither sliding nor Zeno.
        MAX_EVENTS: The budget of events ran out.
        MAX_STEPS: The steps ran out before `t1`.
        INVALID_INPUT: A traced argument has a bad value.
        STEP_UNDERFLOW: No step that the dtype can resolve meets the tolerance.
        MAX_ACTIVE: Too many guards hold the state at once.
        NEGATIVE_GAP: A mechanism starts with a negative gap.
        PAINLEVE: No forces or impulses keep the gaps of a mechanism from closing further.
        SINGULAR_MASS: The mass matrix is singular, or not positive.
        BROKEN_CONSTRAINT: A mechanism starts where a constraint, or its rate, is not zero.
    """

    SUCCESS = 0
    TERMINATED = 1
    LEFT_DOMAIN = 2
    NONFINITE = 3
    ENDLESS_JUMPS = 4
    MAX_EVENTS = 5
    MAX_STEPS = 6
    INVALID_INPUT = 7
    STEP_UNDERFLOW = 8
    MAX_ACTIVE = 9
    NEGATIVE_GAP = 10
    PAINLEVE = 11
    SINGULAR_MASS = 12
    BROKEN_CONSTRAINT = 13


class EventKind(enum.IntEnum):
    """What an entry of the event log records, as an integer code. Unused entries hold −1.

    Attributes:
        JUMP: An edge fired, or a surface was crossed.
        SLIDE: The state began to slide along a guard.
        REST: It came to rest on a guard, as after a Zeno sequence.
        RELEASE: It left a guard on which it slid or rested.
    """

    JUMP = 0
    SLIDE = 1
    REST = 2
    RELEASE = 3


# Checks on values, in the order in which `Stats.edge` numbers them for INVALID_INPUT.
REQUIREMENTS = {
    "x0": "x0 must be finite",
    "times": "t0 and t1 must be finite, and t1 must not be before t0",
    "h": "h must be positive and finite",
    "resolution": "h is too small for the dtype of x0 to resolve at these times; take larger "
    "steps, or enable float64 with jax.config.update('jax_enable_x64', True)",
    "mode": "mode must be the index of a mode",
    "save": "the times in save must lie between t0 and t1",
    "control": "the times of the control must be in increasing order",
    "eps": "eps must be positive and finite",
    "width": "eps is too small for the dtype of x0 to resolve; take a larger eps, or enable "
    "float64 with jax.config.update('jax_enable_x64', True)",
    "tolerances": "rtol, atol and max_step must not be negative or NaN, and max_step and one of "
    "the tolerances must be positive",
    "clock": "the times of At must be finite and in increasing order, or inf, and the period of "
    "Every positive, finite and large enough for the dtype of x0 to resolve",
    "contact": "the restitution of a contact must lie between 0 and 1, and its friction must be "
    "finite and not negative",
    "quaternion": "each quaternion of x0 must have a length near 1; (1, 0, 0, 0) is no rotation",
}

# The most guards that can hold the state at once. A run first tries code that allows fewer, and
# ends that try with MAX_ACTIVE too.
MOST_ACTIVE = 1022


class AccuracyWarning(UserWarning):
    """The `UserWarning` that a result or its derivative cannot be trusted.

    The message has a line for each doubt, which says where it arose and what to do.
    """


class UnderResolvedWarning(UserWarning):
    """The `UserWarning` for a derivative of a relaxed run whose step is too large for a strip."""


class Doubt(NamedTuple):
    """A reason not to trust a result.

    To add one, give it a row in `DOUBTS`, and have `Execution.stats` return the time at which it
    arose under its name in "doubts". Every tool then keeps it and reports it.

    Attributes:
        text: What the user is told. It may have the fields {t}, the time at which the doubt arose;
            {switches}, {kinks} and {guards}, the parts of the code that are in doubt; {breach}, the
            law that is broken; {error}, the largest of a step; {h}, a step that resolves the
            strips; and {runs}, how many of a batch have it.
        derivative: The lowest order of derivative that is in doubt, where 0 is the run itself. The
            user hears of it only on taking that many.
        timed: Whether it is a key of `Stats.doubts`. A tool flags any other kind itself.
        warning: The class of its warning.
    """

    text: str
    derivative: int = 0
    timed: bool = True
    warning: type[UserWarning] = AccuracyWarning


_SHORTER = "Take a smaller h, or give rtol and let hybrax choose the steps"
DOUBTS = {
    "switch": Doubt(
        "from t = {t}, a switch is not located, so the run loses accuracy there and its "
        "derivative may be wrong: {switches}. Write it as a comparison outside any loop, or as an "
        "edge. If it does not matter, wrap it in assume_smooth."
    ),
    "unreached": Doubt(
        "the guard of {guards} is never positive, so it may never fire: it only jumps to zero, or "
        "from it. To fire at regular times, write the guard as Every(period). For a state, such as "
        "an angle, let the guard rise through zero, as its sine does."
    ),
    "order": Doubt(
        "several edges are reached together at t = {t}, and the outcome depends on their order. "
        "They fire in the order of the list, and contacts that strike together act at once. But "
        "the least change of the start may give another motion, and there is no derivative. Write "
        "them as one edge, or move the start."
    ),
    "ambiguous": Doubt(
        "the motion from t = {t} is not unique, and the run follows one of several. The fields may "
        "lead away from both sides of a guard: then start on one side. The state may slide on "
        "jumps that multiply each other: then write a SwitchedSystem, whose signs decide it. Or a "
        "contact may either lift off or push: then lower the friction."
    ),
    "unstable": Doubt(
        "the step is unstable from t = {t}, so the result cannot be trusted. "
        f"{_SHORTER}. The field looks stiff: use integrator=Kvaerno5()."
    ),
    "coarse": Doubt(
        "the step at t = {t} is too coarse: its error is about {error} of the size of a "
        f"state. {_SHORTER}."
    ),
    "singular": Doubt(
        "a guard is approached ever more slowly at t = {t}, and the step's error may "
        f"decide whether and when it fires. {_SHORTER}."
    ),
    "energy": Doubt(
        "the impact at t = {t} gains energy, as Newton's law can with friction or with "
        "unequal restitutions. Lower the restitution."
    ),
    "painleve": Doubt(
        "friction jams the mechanism at t = {t}, where no forces obey both the gaps and Coulomb's "
        "law (Painlevé's paradox). Its speeds jump there, as in an impact without collision. A "
        "real body's depend on how its contacts give: compare a relaxation, or lower the friction."
    ),
    "pyramid": Doubt(
        "one gap is listed twice, with a different tangent each time. The two share the load, so "
        "friction is too weak and depends on the direction. For a cone, list the gap once, and "
        "give its slip a last axis of length 2."
    ),
    "audit": Doubt(
        "from t = {t} the run breaks a law of the motion, since {breach}. An event there was "
        "misjudged, so the rest of the run cannot be trusted. Change rtol or the start a little, "
        "and compare."
    ),
    "dense": Doubt(
        "the room for dense output ran out at t = {t}, and `evaluate` has no state from there to "
        "the end. Pass dense= a larger number of steps."
    ),
    "joined": Doubt(
        "the motion is so unstable that the solution is joined from {segments} segments. A single "
        "run of `control` will stray from it, so track it with feedback.",
        timed=False,
    ),
    "jump": Doubt(
        "the steps show that a guard or the field jumps at about t = {t}, where no switch was "
        "located, so the derivative lacks the effect of that jump. Write it with a comparison or "
        "sign, outside assume_smooth. If it is smooth but steep, widen it, or take shorter steps.",
        derivative=1,
    ),
    "root": Doubt(
        "the field has an infinite slope at t = {t}, as a root has at zero. A fixed step gets no "
        "derivative across that: give rtol in place of h. Chosen steps get one, but with fewer "
        "digits than rtol asks: round the root off, or loosen rtol.",
        derivative=1,
    ),
    "steep": Doubt(
        f"the step is too coarse for the derivative of the event at t = {{t}}. {_SHORTER}.",
        derivative=1,
    ),
    "grazing": Doubt(
        "the run grazes a guard at t = {t}, where it has no derivative. Move the guard or "
        "the start, or differentiate a relaxation.",
        derivative=1,
    ),
    "resting": Doubt(
        "a relaxed bounce comes to rest at t = {t}, after which the derivative does not "
        "converge to the true one. Simulate the system without relaxing it.",
        derivative=1,
    ),
    "leap": Doubt(
        "a guard jumps in the step to t = {t}, and a relaxed run has no derivative for the time of "
        "that jump. Write the guard without a jump, or simulate the system without relaxing it.",
        derivative=1,
    ),
    "creep": Doubt(
        "the state is stuck between two modes from t = {t}, where the relaxation creeps against "
        "the force, so its derivative leads away from breaking free. Write the two as one field "
        "with a sign in it, or as a SwitchedSystem.",
        derivative=1,
    ),
    "kinks": Doubt(
        "a second derivative lacks the effect of the kinks at {kinks}, which are too many to "
        "locate. Use a smooth function there, such as softplus for relu.",
        derivative=2,
        timed=False,
    ),
    "no_orbit": Doubt(
        "no orbit was found, so its derivatives are zero and mean nothing. Read `message` for the "
        "cause, and mask a batch with `ok`.",
        derivative=1,
        timed=False,
    ),
    "no_phase": Doubt(
        "the orbit has no phase response. Either a second multiplier is 1, so that a kick leads to "
        "another orbit of a family, or it is no orbit of this system with these params.",
        timed=False,
    ),
    "ended": Doubt(
        "an edge ends the run at t = {end:.6g}, so it has no Lyapunov exponents, and they are NaN.",
        timed=False,
    ),
    "under_resolved": Doubt(
        "the derivative of {runs} may be wrong by O(1), because too few steps fell inside "
        "a strip. Take h = {h} or less, or a larger eps, or simulate the system without "
        "relaxing it.",
        derivative=1,
        timed=False,
        warning=UnderResolvedWarning,
    ),
}
# The keys of `Stats.doubts`: reasons not to trust a run, and reasons not to trust its derivative.
VALUE_DOUBTS = tuple(kind for kind, row in DOUBTS.items() if row.timed and not row.derivative)
DERIVATIVE_DOUBTS = tuple(kind for kind, row in DOUBTS.items() if row.timed and row.derivative)
# What can go wrong with a switch in a run. A note is one of these, plus their number times a line.
CHATTERS, IN_RESET, IN_FAR_MODE = range(3)
SWITCH_DOUBTS = (
    "switches without end, and is no longer watched",
    "is a switch in a reset, and was crossed during rest; put friction in the field",
    "is a jump in the far mode of a slide, where it is not watched",
)
# The laws of the audit. A breach is one of these, plus their number times an edge.
PASSED, FORCED, MOVED, PROJECTED, BALANCED = range(5)
LAWS = (
    "it goes on beyond {edge}",
    "the force that holds it on {edge} is out of range",
    "it is moved a long way to reach {edge}",
    "it is moved a long way to keep its contacts and constraints",
    "no forces or impulses were found for its contacts",
)
