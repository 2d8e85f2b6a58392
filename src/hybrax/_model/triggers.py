"""Ready-made guards that the state passes through: a condition, and two clocks."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.arrays import at, is_traced
from .shapes import real_array

Scalar = Float[Array, ""]
Tick = Int[Array, ""]

MOST_TICKS = 2**31 - 2**8  # The largest int32 that float32 holds.


class When(eqx.Module):
    """The guard that fires once each time the boolean `condition(t, x, p)` turns true.

    It also fires if the condition is true when the run starts or its mode is entered, unless
    `at_start` is false. The state may pass on through, and never slides or rests on it. A condition
    with k values stands for k edges, and their reset takes `(t, x, p, i)`.

    Example:
        >>> spike = hx.Edge("cell", "cell", hx.When(lambda t, v, p: v > 1), lambda t, v, p: 0 * v)
    """

    condition: Callable[..., Any]
    at_start: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        if not callable(self.condition):
            raise TypeError(f"When takes a function (t, x, p), but got {self.condition!r}.")
        if not isinstance(self.at_start, bool | np.bool_):
            raise TypeError(f"When: at_start must be True or False, but is {self.at_start!r}.")


class Clock(eqx.Module):
    """A guard that fires at numbered times. Its reset takes `(t, x, p, i)`."""

    @abc.abstractmethod
    def time(self, i: Tick) -> Scalar:
        """The time of tick `i`, or infinity if there is none."""

    @abc.abstractmethod
    def before(self, t: Scalar) -> Tick:
        """The number of ticks before `t`."""

    @abc.abstractmethod
    def valid(self, xp: Any) -> Bool[Array, ""]:
        """Whether its numbers make sense. `xp` is NumPy or `jax.numpy`."""

    @abc.abstractmethod
    def bound(self, read: Callable[[Any], Array]) -> "Clock":
        """The same clock, with each of its numbers or functions replaced by `read` of it."""

    @property
    def origin(self) -> ArrayLike:
        """A time whose rounding enters that of every tick."""
        return 0.0

    def _require(self, rule: str, *numbers: Any) -> None:
        if not (any(map(callable, numbers)) or is_traced(numbers) or self.valid(np)):
            got = ", ".join(str(np.asarray(number)) for number in numbers)
            raise ValueError(f"{type(self).__name__}: {rule} (got {got}).")


def _numbers(what: str, value: Any, most_axes: int) -> Any:
    if callable(value):
        return value
    try:
        array = real_array(value) if is_traced(value) else np.asarray(value)
        if array.dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be real, or a function of p, but is {value!r}.") from None
    if array.ndim > most_axes:
        wanted = "a vector" if most_axes else "a scalar"
        raise ValueError(f"{what} must be {wanted}, but has shape {array.shape}.")
    array = array if array.dtype.kind == "f" else array.astype(float)
    return array.reshape(-1) if most_axes else array


class At(Clock):
    """The guard that fires exactly at each of `times`: numbers in order, or a function of `p`.

    The times are differentiable. The reset takes `(t, x, p, i)`, where `times[i]` is the time.
    They may end with `inf` as padding, so that the schedules of a batch can differ in length.

    Example:
        >>> doses = hx.Edge("body", "body", hx.At([2.0, 12.0]), lambda t, x, p, i: x + p[i])
    """

    times: Any

    def __init__(self, times: Any) -> None:
        self.times = _numbers("At: times", times, 1)
        self._require("the times must be finite and in increasing order, or inf", self.times)

    def time(self, i: Tick) -> Scalar:
        if len(self.times) == 0:
            return jnp.full((), jnp.inf, self.times.dtype)
        return jnp.where(i < len(self.times), at(self.times, i), jnp.inf)

    def before(self, t: Scalar) -> Tick:
        return jnp.sum(self.times < t, dtype=jnp.int32)

    def valid(self, xp: Any) -> Bool[Array, ""]:
        return xp.all(self.times > -np.inf) & xp.all(self.times[1:] >= self.times[:-1])

    def bound(self, read: Callable[[Any], Array]) -> "At":
        return At(read(self.times))


class Every(Clock):
    """The guard that fires exactly at `start + i * period`, for i = 0, 1, ...

    Both are differentiable, and may be functions of `p`. The reset takes `(t, x, p, i)`.

    Example:
        >>> hold = lambda t, x, p, i: {"x": x["x"], "u": -2 * x["x"]}
        >>> sample = hx.Edge("run", "run", hx.Every(0.1), hold)
    """

    period: Any
    start: Any

    def __init__(self, period: Any, start: Any = 0.0) -> None:
        self.period = _numbers("Every: period", period, 0)
        self.start = _numbers("Every: start", start, 0)
        self._require(
            "the period must be positive and finite, and start finite", self.period, self.start
        )

    def time(self, i: Tick) -> Scalar:
        return self.start + i.astype(self.period.dtype) * self.period

    def before(self, t: Scalar) -> Tick:
        count = jnp.clip(jnp.ceil((t - self.start) / self.period), 0, MOST_TICKS)
        return count.astype(jnp.int32)

    def valid(self, xp: Any) -> Bool[Array, ""]:
        return (self.period > 0) & xp.isfinite(self.period) & xp.isfinite(self.start)

    def bound(self, read: Callable[[Any], Array]) -> "Every":
        return Every(read(self.period), read(self.start))

    @property
    def origin(self) -> ArrayLike:
        return self.start
