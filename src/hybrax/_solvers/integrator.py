"""What the executions ask of a method of integration."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._model.model import Index, Time, Vector

T = TypeVar("T")
Field = Callable[[Time, Vector], Vector]


class Step(NamedTuple):
    """The end of a step. One that is estimated also has what its integrator needs for that, and
    the field at its start.
    """

    x: Vector
    stages: Any = None
    first: Vector | None = None


class Estimate(NamedTuple):
    """The size of a step's `error` in each state, and the change of the field that a small `nudge`
    of the state made, whose ratio tells the stiffness (Hairer and Wanner, section IV.2).
    """

    error: Vector
    nudge: Vector
    response: Vector


def recomputed(body: Callable[..., T], *kept: str) -> Callable[..., T]:
    """Makes reverse mode run a loop's body again, and store only the values with the `kept` names.

    The code that stores hundreds of small values takes far longer to compile than the body.
    """
    policy = jax.checkpoint_policies.save_only_these_names(*kept) if kept else None
    return jax.checkpoint(body, prevent_cse=False, policy=policy)


class Integrator(eqx.Module):
    """A one-step method, and the type of every integrator.

    Its interpolant is a shorter step from the same point, which has the method's full order.
    """

    order: ClassVar[int]
    error_order: ClassVar[int]  # The estimate falls as this power of the step.
    stability: ClassVar[float]  # The largest h |λ| at which a decay x' = λx does not grow.

    @property
    def first_call(self) -> int:
        """The `call` of `step_then` that is at the start of the step."""
        return -2

    def step(
        self,
        field: Field,
        t: Time,
        x: Vector,
        dt: Array,
        first: Vector | None = None,
        unrolled: bool = False,
    ) -> Vector:
        """The state at `t + dt`. The arguments are those of `attempt`."""
        return self.attempt(field, t, x, dt, first, unrolled).x

    @abc.abstractmethod
    def attempt(
        self,
        field: Field,
        t: Time,
        x: Vector,
        dt: Array,
        first: Vector | None = None,
        unrolled: bool = False,
        estimated: bool = False,
    ) -> Step:
        """A step to `t + dt`. `first` is `field(t, x)`, if the caller has it.

        `unrolled` stages run faster than a loop, but the field is compiled once for each. Only a
        step that is `estimated` may be passed to `estimate`.
        """

    @abc.abstractmethod
    def estimate(self, step: Step, x: Vector, dt: Array, last: Vector) -> Estimate:
        """The error of `step`, which began at `x`. `last` is the field at its end."""

    def step_then(
        self,
        evaluate: Callable[[Index, Time, Vector, T], tuple[Vector, T]],
        t: Time,
        x: Vector,
        dt: Array,
        first: Vector | None,
        memo: T,
        calls: tuple[Array | int, int],
        estimated: bool = False,
    ) -> tuple[Step, T]:
        """A step along the field `evaluate(call, t, x, memo)`, then further calls at its end.

        `call` is negative during the step, and then counts through `range(*calls)`. That starts
        at −1, or at a later traced number if `dt` is zero. A method may make all the calls from
        one place, so that a large field is compiled once.
        """

        def field(t: Time, x: Vector) -> Vector:
            return evaluate(jnp.int32(-1), t, x, memo)[0]

        if first is None:
            first, memo = evaluate(jnp.int32(self.first_call), t, x, memo)
        step = self.attempt(field, t, x, dt, first, estimated=estimated)
        further = recomputed(lambda call, memo: evaluate(call, t + dt, step.x, memo)[1])
        start = 0 if isinstance(calls[0], int) else jnp.maximum(calls[0], 0)
        return step, lax.fori_loop(start, calls[1], further, memo)
