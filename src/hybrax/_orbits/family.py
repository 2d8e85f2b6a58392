"""A system as a function of the one or two parameters that a branch varies."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._jax.arrays import is_traced
from .arguments import Setup, finite_scalar
from .segment import Segment, Simulator, Variation, explicit, strongly_typed

NOT_TRACED = "A branch is followed in Python, so not under jit, vmap or grad."


@dataclasses.dataclass(frozen=True)
class Family:
    """`params` and `period` are functions of the parameters. The last is the one to follow.

    Attributes:
        flow: The system, with its other options.
        params: Gives `params`.
        period: Gives the period of the forcing, or is None if there is none.
        bounds: Those of the last parameter. The model may be undefined beyond them.
        units: A typical change of each parameter.
        varied: The numbers of the leaves of `params` that change.
        stretches: Whether the period does.
        t0: The time at which the forcing keeps its phase as it does so.
    """

    flow: Simulator
    params: Callable[..., PyTree]
    period: Callable[..., ArrayLike] | None
    bounds: tuple[float, float]
    units: np.ndarray
    varied: tuple[int, ...]
    stretches: bool
    t0: np.ndarray

    @staticmethod
    def of(
        setup: Setup,
        params: Callable[..., PyTree],
        period: Callable[..., ArrayLike],
        values: np.ndarray,
        bounds: tuple[float, float],
    ) -> "Family":
        """The family through `values`, where it is as in `setup`."""
        if is_traced(setup):
            raise TypeError(NOT_TRACED)
        assert isinstance(setup.flow, Simulator)
        clock, t0 = period if setup.problem.forced else None, np.asarray(setup.problem.t0)
        units = np.append(np.where(values[:-1], abs(values[:-1]), 1), bounds[1] - bounds[0])
        family = Family(setup.flow, params, clock, bounds, units, (), False, t0)
        inner = np.linspace(*bounds, 9)[1:-1]  # A bound may be singular, as a frequency of 0 is.
        probes = [[*values[:-1].tolist(), value] for value in inner.tolist()]
        probes += [point for pair in family._pairs(values) for point in pair]
        columns = zip(*(jax.tree.leaves(params(*probe)) for probe in probes), strict=True)
        varied = [i for i, own in enumerate(columns) if _differ(own)]
        stretches = clock is not None and _differ([clock(*probe) for probe in probes])
        family = dataclasses.replace(family, varied=tuple(varied), stretches=stretches)
        if not isinstance(explicit(family.at(values), Segment.blank(setup.guess.x)), Simulator):
            raise TypeError(NOT_TRACED)  # A callback closes over a traced value.
        return family

    def at(self, values: np.ndarray) -> Simulator:
        """The system at `values`, whose runs have derivatives in them, in their `units`.

        Those of the runs are JAX's. Only the user's two functions are differenced, since they are
        plain Python, and need not be traceable.
        """
        dtype, pairs = self.t0.dtype, self._pairs(values)
        gaps = [np.sum(np.subtract(b, a) / self.units) for a, b in pairs]

        def slopes(function: Callable[..., list[ArrayLike]]) -> list[np.ndarray]:
            ends = [zip(function(*a), function(*b), strict=True) for a, b in pairs]
            changes = [[np.subtract(b, a, dtype=float) for a, b in own] for own in ends]
            return [(np.stack(own, -1) / gaps).astype(dtype) for own in zip(*changes, strict=True)]

        def leaves(*values: float) -> list[ArrayLike]:
            every = jax.tree.leaves(self.params(*values))
            return [every[i] for i in self.varied]

        stretch, period = None, self.period
        if self.stretches and period is not None:
            (stretch,) = slopes(lambda *values: [np.log(period(*values))])
        own = dict(zip(self.varied, slopes(leaves), strict=True))
        options = self.flow.options | {
            "params": strongly_typed(self.params(*values.tolist()), dtype)
        }
        variation = Variation(own, stretch, self.t0, len(values))
        return dataclasses.replace(self.flow, options=options, variation=variation)

    def _pairs(self, values: np.ndarray) -> list[tuple[list[float], list[float]]]:
        """For each parameter, the two points of a central difference that keeps to the bounds."""
        steps = np.diag(
            np.finfo(self.t0.dtype).eps ** (1 / 3) * np.maximum(self.units, abs(values))
        )
        ends = np.stack([values - steps, values + steps])
        low, high = min(self.bounds[0], values[-1]), max(self.bounds[1], values[-1])
        ends[..., -1] = ends[..., -1].clip(low, high)
        return [*zip(*ends.tolist(), strict=True)]


def _differ(values: Sequence[ArrayLike]) -> bool:
    real = isinstance(values[0], float) or eqx.is_inexact_array(values[0])
    return real and any(not np.array_equal(value, values[0], equal_nan=True) for value in values)


def value_in(params: PyTree, key: Hashable, argument: str) -> float:
    """The number under `key`, which the user gave as this `argument`."""
    if not isinstance(params, Mapping):
        raise TypeError(
            f"{argument}={key!r} is a key, so params must be a dict. For other params, pass "
            "a function from the value to params as parameter."
        )
    if key not in params:
        known = ", ".join(map(repr, params))
        raise ValueError(f"Unknown parameter {key!r}. The parameters are {known}.")
    return number(f"params[{key!r}]", params[key])


def number(name: str, value: ArrayLike) -> float:
    """`value` as a finite float."""
    if is_traced(value):
        raise TypeError(NOT_TRACED)
    return float(finite_scalar(name, value))
