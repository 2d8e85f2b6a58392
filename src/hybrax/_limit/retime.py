"""Gives an event its derivatives.

The values of a run come from searches that are not differentiated. Where derivatives are wanted,
each value gets a *ghost* added: a term that is zero, and has the derivatives of a smooth formula.
"""

from collections.abc import Callable

from jax import lax
from jaxtyping import Array

from .._model.model import Time, Vector
from .._solvers.runge_kutta import Field
from .._solvers.tableaus import RK4, Heun

HIGHEST_DERIVATIVE = 3


def ghost(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    return value - lax.stop_gradient(value)


def retime(
    event: Callable[[Time, Vector], Array],
    field: Field,
    t: Time,
    x: Vector,
    value: Array,
    velocity: Vector,
    slope: Array,
    order: int,
) -> tuple[Time, Vector]:
    """Moves `(t, x)` along `field` to where `event` keeps its value under a perturbation.

    `value` is `event` here. `velocity` and `slope` are the field and its rate, as constants. Each
    chord step makes one more derivative exact. The first gives the saltation matrix.
    """
    if order > HIGHEST_DERIVATIVE:
        raise NotImplementedError(
            f"The limit execution has derivatives up to order {HIGHEST_DERIVATIVE}, not {order}."
        )
    for done in range(order):
        shift = -ghost(event(t, x) if done else value) / slope
        # The shift is of degree `done + 1` in the perturbation, so the flow needs few terms.
        if done == order - 1:
            x = x + shift * velocity
        elif done == 0:
            x = (Heun() if order == 2 else RK4()).step(field, t, x, shift)
        else:
            x = x + shift * field(t, x)
        t = t + shift
    return t, x
