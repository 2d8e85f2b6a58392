"""What the driver asks of an execution."""

import abc
from typing import Any, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax.tree import Tree
from .model import Index, Mode, Time, Vector


class Point(Tree):
    """The part of an execution's state that is saved.

    `signs` is None without surfaces. `weights` has, for each slot and then each surface, the share
    of the far field in a slide along it, and is None if there can be none.
    """

    t: Time
    x: Vector
    mode: Index
    on_guard: Bool[Array, ""]
    signs: Float[Array, " surfaces"] | None = None
    weights: Float[Array, " slots"] | None = None
    forces: Float[Array, "contacts 2"] | None = None


class Entry(Tree):
    """One entry of the event log. A `kind` of −1 means that nothing happened.

    `discrete` has a row for each side of the event: the `Mode`, and whatever else the
    execution needs to take up its motion there.
    """

    t: Time
    kind: Index
    guard: Index
    before: Vector
    after: Vector
    discrete: Int[Array, "2 codes"]

    @staticmethod
    def nothing(x: Vector, codes: int) -> "Entry":
        """The entry that fills the unused part of a log."""
        zeros, none = jnp.zeros(x.shape, x.dtype), jnp.int32(-1)
        never = jnp.full((), jnp.inf, x.dtype)
        return Entry(never, none, none, zeros, zeros, jnp.zeros((2, codes), jnp.int32))


class FastPath(Protocol):
    """A kind of cheap step, for the driver to repeat in a tight loop. A `memo` is whatever one
    step hands to the next.
    """

    def begin(self, state: Any, piece: Index) -> tuple[Any, Bool[Array, ""]]:
        """The first memo, and whether `step` is worth trying."""

    def step(
        self, state: Any, memo: Any, target: Time, piece: Index, /
    ) -> tuple[Any, Any, Bool[Array, ""]]:
        """A step to `target`, its memo, and whether it equals an `advance` without an event."""


class Execution(Tree):
    """A way to run a model, as a state machine. All its leaves are arrays.

    A state is any tree of arrays with the time `t`, and three integers: `result` (SUCCESS while
    running), `failed_edge` (the guard to blame for it, or −1) and `second_edge` (another, or −1).
    `piece` is the piece of the control, which the driver never lets a step straddle. `order` is
    the number of derivatives that will be taken; it must not change the values.
    """

    @property
    @abc.abstractmethod
    def codes(self) -> int:
        """The length of a row of `Entry.discrete`."""

    @property
    def partial(self) -> bool:
        """Whether it may end with MAX_ACTIVE."""
        return False

    @property
    def in_lanes(self) -> bool:
        """Whether each advance costs about the same, so that a batch gains by running together."""
        return False

    @abc.abstractmethod
    def start(self, t: Time, x: Vector, mode: Mode) -> Any:
        """The first state. The signs of `mode` are those taken on surfaces that are zero."""

    @abc.abstractmethod
    def point(self, state: Any) -> Point:
        """Where `state` is."""

    @abc.abstractmethod
    def advance(
        self, state: Any, target: Time, piece: Index, order: int, early: Any
    ) -> tuple[Any, Entry, Bool[Array, ""]]:
        """Moves towards `target`, at most a step away, with at most one event.

        Returns the new state, the event, and whether `target` is reached with nothing left to do
        there. It is called again with the same target until then. It must support reverse mode.
        An `early` target is a breakpoint at the start, which comes before the events there.
        """

    @abc.abstractmethod
    def sample(self, state: Any, t: Time, piece: Index, order: int) -> Point:
        """Dense output, at a time that the `advance` from `state` passes."""

    def settled(self, state: Any) -> Any:
        """Whether `state` is worth saving, if it is at a grid point."""
        return True

    def jump(self, state: Any, guard: Index, tick: Index) -> tuple[Any, Entry]:
        """Fires the clock whose guard is `guard`, in a state that has reached its target."""
        raise NotImplementedError

    def memory(self, state: Any) -> PyTree:
        """What it takes to go on from `state`, beside its time, `x` and mode.

        The executions that a run tries in turn can each take up the memory of any other.
        """
        return None

    def resumed(self, fresh: Any, memory: Any, moved: Bool[Array, ""], new_run: bool) -> Any:
        """A `fresh` state from `start`, with the `memory` of a run that ended there.

        If the state was `moved` since, that counts as a reset. A `new_run` may have other
        parameters, and keeps its own account of errors.
        """
        raise NotImplementedError

    def fast_paths(self, order: int) -> tuple[FastPath, ...]:
        """The kinds of cheap step. Each gets its own loop, which is faster than a branch."""
        return ()

    def stats(self, state: Any) -> dict[str, Any]:
        """Fields of `Stats` that this execution fills in."""
        return {}
