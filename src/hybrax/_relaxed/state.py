"""The state of the relaxed execution of a `HybridSystem`."""

from jaxtyping import Array, Bool, Float, Int

from .._jax.tree import Tree
from .._model.model import Index, Time, Vector
from .doubts import Doubts

# Where the state stands with the guard in each slot.
ARMED = 0  # The guard is not positive.
SPENT = 1  # It rose while disabled, and counts again only once it has fallen.
ENTERING = 2  # Its strip is active, but the landing has yet to be found.
INSIDE = 3  # Its strip is active.
DUE = 4  # The edge fires before the next step.


class Strips(Tree):
    """What is known of the strip in each slot of the present mode.

    `z` is the auxiliary state, or None if no Ā can lose rank. `inverse` holds each Ā⁺ where that
    is constant and small. `lossy` marks strips whose Ā lacks full rank, and `advancing` those in
    which the state has gone deeper since the last jump. `creeping` marks those that hold a state
    which `doubts.creeps`, and is None if none can.
    """

    status: Int[Array, " slots"]
    arrival: Int[Array, " slots"]
    lossy: Bool[Array, " slots"]
    advancing: Bool[Array, " slots"]
    z: Float[Array, "slots n"] | None
    inverse: Float[Array, "slots n n"] | None
    creeping: Bool[Array, " slots"] | None


class Aim(Tree):
    """A plan to end the next step at time `t`, on the far side of the strip in `slot`.

    `slot` is −1 if there is none. `velocity` is the mean of the step that overshot, and `smooth`
    is false if the guard jumps there.
    """

    slot: Index
    t: Time
    velocity: Vector
    smooth: Bool[Array, ""]


class HybridState(Tree):
    """`splits` counts the aims in this grid step, and `chain` the jumps at the time `jumped`."""

    t: Time
    x: Vector
    mode: Index
    strips: Strips
    aim: Aim
    splits: Index
    chain: Index
    jumped: Time
    demand: Float[Array, ""]
    doubts: Doubts
    result: Index
    failed_edge: Index
    second_edge: Index


class HybridMemory(Tree):
    """The part of a `HybridState` that lasts from one step to the next."""

    strips: Strips
    chain: Index
    jumped: Time
