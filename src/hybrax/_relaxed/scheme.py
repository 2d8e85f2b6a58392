"""What the relaxed executions of both kinds of system share."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.execution import Entry, Execution, FastPath, Point
from .._model.model import Index, Time
from .._solvers.integrator import Field, Integrator
from .depth import Scalar
from .doubts import Leaps
from .transition import Transition

# The steps in a crossing that bring the error of its saltation matrix down to a few per cent,
# for Euler, Heun and the rest.
STEPS_PER_CROSSING = (16, 6, 4)

Packed = Float[Array, " packed"]


class Scheme(Execution):
    """A relaxed execution. Each iteration either fires an edge that is due, or tries a step.

    A step integrates `flow` from `pack(state)`, and `settle` then accepts it or prepares another
    try. A state has `t`, `doubts`, and `demand`: the most steps per unit time that a strip has
    needed.
    """

    integrator: Integrator
    phi: Transition
    eps: Scalar
    h: Scalar
    leaps: Leaps | None

    @abc.abstractmethod
    def pack(self, state: Any) -> Packed:
        """The vector that is integrated, which begins with x."""

    @abc.abstractmethod
    def flow(self, state: Any, piece: Index) -> Field:
        """The field of that vector."""

    @abc.abstractmethod
    def settle(
        self, state: Any, target: Time, y: Packed, piece: Index
    ) -> tuple[Any, Bool[Array, ""]]:
        """The state after a step that gave `y`, and whether it is at `target` with nothing due."""

    @abc.abstractmethod
    def read(self, state: Any, t: Time, y: Packed) -> Point:
        """The point that `y` stands for, part of the way along a step from `state`."""

    @abc.abstractmethod
    def is_due(self, state: Any) -> Bool[Array, ""]:
        """Whether an edge has to fire before the next step."""

    @abc.abstractmethod
    def fire(self, state: Any) -> tuple[Any, Entry]:
        """Fires the first edge that is due."""

    def plain_path(self) -> FastPath:
        """One kind of step that serves wherever nothing happens."""
        raise NotImplementedError

    def end(self, state: Any, target: Time) -> Time:
        """The time at which the next step ends."""
        return target

    def integrate(self, state: Any, t: Time, piece: Index) -> Packed:
        """One step of the integrator, from `state` to `t`."""
        return self.integrator.step(self.flow(state, piece), state.t, self.pack(state), t - state.t)

    def advance(
        self, state: Any, target: Time, piece: Index, order: int, early: Array
    ) -> tuple[Any, Entry, Bool[Array, ""]]:
        def step() -> tuple[Any, Entry, Array]:
            y = self.integrate(state, self.end(state, target), piece)
            after, arrived = self.settle(state, target, y, piece)
            return after, Entry.nothing(state.x, self.codes), arrived

        return lax.cond(self.is_due(state), lambda: (*self.fire(state), jnp.array(False)), step)

    def sample(self, state: Any, t: Time, piece: Index, order: int) -> Point:
        return self.read(state, t, self.integrate(state, t, piece))

    @property
    def steps_per_crossing(self) -> int:
        """How many steps of this integrator resolve a strip."""
        return STEPS_PER_CROSSING[min(self.integrator.order, len(STEPS_PER_CROSSING)) - 1]

    def demand(self, near: Array, far: Array, now: Array) -> Array:
        """The steps per unit time that resolve a strip.

        The arguments are the speeds into it under the near field, the far field and the blend. A
        crossing needs several steps. Sliding is stable while h max φ′ |far − near| < 2ε, and
        half that step keeps it from oscillating.
        """
        speed = jnp.where(near * far > 0, jnp.maximum(jnp.abs(near), jnp.abs(far)), jnp.abs(now))
        needed = jnp.maximum(self.steps_per_crossing * speed, self.phi.slope * jnp.abs(far - near))
        return lax.stop_gradient(needed / self.eps)

    def stats(self, state: Any) -> dict[str, Any]:
        resolving_h = 1 / lax.stop_gradient(state.demand)
        resolution = {"resolving_h": resolving_h, "under_resolved": self.h > resolving_h}
        return resolution | {"doubts": state.doubts}
