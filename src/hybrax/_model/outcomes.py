"""The codes by which an execution reports what happened."""

import enum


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
        PAINLEVE: No contact forces obey both the gaps and Coulomb's law.
        SINGULAR_MASS: The mass matrix is singular, or not positive.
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
    "clock": "the times of At must be finite and in increasing order, and the period of Every "
    "positive, finite and large enough for the dtype of x0 to resolve",
    "contact": "the restitution of a contact must lie between 0 and 1, and its friction must be "
    "finite and not negative",
}

# The most guards that can hold the state at once. A run first tries code that allows fewer, and
# ends that try with MAX_ACTIVE too.
MOST_ACTIVE = 1022

# The keys of `Stats.doubts`: reasons not to trust a run, and reasons not to trust its derivative.
VALUE_DOUBTS = ("switch", "unstable", "coarse", "singular", "energy")
DERIVATIVE_DOUBTS = ("steep", "grazing", "resting")
# What can go wrong with a switch in a run. A note is one of these, plus their number times a line.
CHATTERS, IN_RESET, IN_FAR_MODE = range(3)
SWITCH_DOUBTS = (
    "switches without end, and is no longer watched",
    "is a switch in a reset, and was crossed during rest; put friction in the field",
    "is a jump in the far mode of a slide, where it is not watched",
)
