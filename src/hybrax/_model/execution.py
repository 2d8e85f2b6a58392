"""What the driver asks of an execution."""

import abc
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .model import Index, Time, Vector


class Point(eqx.Module):
    """The part of an execution's state that is saved.

    `signs` is None except for a `SwitchedSystem`, whose `mode` is always 0.
    """

    t: Time
    x: Vector
    mode: Index
    on_guard: Bool[Array, ""]
    signs: Float[Array, " surfaces"] | None = None


class Entry(eqx.Module):
    """One entry of the event log. A `kind` of −1 means that nothing happened."""

    t: Time
    kind: Index
    edge: Index
    before: Vector
    after: Vector

    @staticmethod
    def nothing(x: Vector) -> "Entry":
        """The entry that fills the unused part of a log."""
        zeros = jnp.zeros(x.shape, x.dtype)
        return Entry(jnp.full((), jnp.inf, x.dtype), jnp.int32(-1), jnp.int32(-1), zeros, zeros)


class Gear(Protocol):
    """A kind of cheap step, for the driver to repeat in a tight loop. A `memo` is whatever one
    step hands to the next.
    """

    def engage(self, state: Any, piece: Index) -> tuple[Any, Bool[Array, ""]]:
        """The first memo, and whether `glide` is worth trying."""

    def glide(
        self, state: Any, memo: Any, target: Time, piece: Index, /
    ) -> tuple[Any, Any, Bool[Array, ""]]:
        """A step to `target`, its memo, and whether it equals an `advance` without an event."""


class Execution(eqx.Module):
    """A way to run a model, as a state machine. All its leaves are arrays.

    A state is any tree of arrays with three int32 attributes: `result` (SUCCESS while running),
    `culprit` (the edge to blame for it, or −1) and `accomplice` (a second such edge, or −1).
    `piece` is the piece of the control, which the driver never lets a step straddle. `order` is
    the number of derivatives that will be taken; it must not change the values.
    """

    @abc.abstractmethod
    def start(self, t: Time, x: Vector, mode: Array) -> Any:
        """The first state. For a `SwitchedSystem`, `mode` has the signs taken on a surface."""

    @abc.abstractmethod
    def point(self, state: Any) -> Point:
        """Where `state` is."""

    @abc.abstractmethod
    def advance(
        self, state: Any, target: Time, piece: Index, order: int
    ) -> tuple[Any, Entry, Bool[Array, ""]]:
        """Moves towards `target`, at most a step away, with at most one event.

        Returns the new state, the event, and whether `target` is reached with nothing left to do
        there. It is called again with the same target until then. It must support reverse mode.
        """

    @abc.abstractmethod
    def sample(self, state: Any, t: Time, piece: Index, order: int) -> Point:
        """Dense output, at a time that the `advance` from `state` passes."""

    def gears(self, order: int) -> tuple[Gear, ...]:
        """The kinds of cheap step. Each gets its own loop, which is faster than a branch."""
        return ()

    def stats(self, state: Any) -> dict[str, Array]:
        """Fields of `Stats` that this execution fills in."""
        return {}
