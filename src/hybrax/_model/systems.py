"""The systems a user writes."""

import abc
import collections
import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx

from .layout import Layout, is_vector
from .shapes import Polytope, real_array
from .triggers import Clock, When


def require_callable(value: Any, what: str, signature: str) -> None:
    """Refuses a `value` that is not a function."""
    if not callable(value):
        raise TypeError(f"{what} must be a function {signature}, but is {value!r}.")


def _require_mode(modes: Mapping[str, Any], name: str, what: str) -> None:
    if name not in tuple(modes):
        known = ", ".join(map(repr, modes))
        raise ValueError(f"{what} is the unknown mode {name!r}. The modes are {known}.")


class Edge(eqx.Module):
    """A transition from mode `source` to mode `target`, or to the end of the run if that is None.

    It fires when `guard(t, x, p)` rises through zero while `enabled(t, x, p)` holds, and then
    `reset(t, x, p)` gives the new state. The guard may also be a `When`, an `At` or an `Every`. One
    that returns k values stands for k edges, whose reset takes `(t, x, p, i)`.

    `arrival` is the outward normal of the target mode where the reset lands, as a vector or a
    function `(t, x, p)` of the state that lands there. Only the relaxation reads it, and infers it
    when it is left out. `name` is for the log and for errors, and is "source->target" by default.
    """

    source: str = eqx.field(static=True)
    target: str | None = eqx.field(static=True)
    guard: Any
    reset: Callable[..., Any] | None
    enabled: Callable[..., Any] | None
    arrival: Any
    name: str | None = eqx.field(static=True)

    def __init__(
        self,
        source: str,
        target: str | None,
        guard: Callable[..., Any] | When | Clock,
        reset: Callable[..., Any] | None = None,
        *,
        enabled: Callable[..., Any] | None = None,
        arrival: Any = None,
        name: str | None = None,
    ) -> None:
        self.source, self.target, self.name = source, target, name
        self.guard, self.reset, self.enabled = guard, reset, enabled
        plain = arrival is not None and not callable(arrival) and is_vector(arrival)
        self.arrival = real_array(arrival) if plain else arrival
        if not self.passes:
            require_callable(guard, f"The guard of edge {self.label!r}", "(t, x, p)")
        for role, function in (("reset", reset), ("enabled condition", enabled)):
            if function is not None:
                require_callable(function, f"The {role} of edge {self.label!r}", "(t, x, p)")

    @property
    def passes(self) -> bool:
        """Whether the guard is a `When` or a clock, on which the state is never held."""
        return isinstance(self.guard, When | Clock)

    @property
    def label(self) -> str:
        """The edge's name, or else its two ends."""
        return self.name or f"{self.source}->{'end' if self.target is None else self.target}"


class HybridSystem(eqx.Module):
    """Modes, each with a field `(t, x, u, p) -> dx`, and the edges between them.

    `domains` maps names of modes to polytopes. Leaving one anywhere but through a guard ends the
    run. Modes and edges are numbered in the order given.
    """

    # Not a dict, because JAX sorts the keys of those and the first mode is the default.
    mode_names: tuple[str, ...] = eqx.field(static=True)
    fields: tuple[Callable[..., Any], ...]
    edges: tuple[Edge, ...]
    polytopes: tuple[Polytope | None, ...]
    _layout: Layout | None = None

    def __init__(
        self,
        modes: Mapping[str, Callable[..., Any]],
        edges: Sequence[Edge] = (),
        *,
        domains: Mapping[str, Polytope] | None = None,
    ) -> None:
        if not isinstance(modes, Mapping) or not modes:
            raise TypeError("modes must map at least one name to a field (t, x, u, p) -> dx.")
        if not isinstance(edges, Iterable):
            raise TypeError("edges must be a list of edges: write edges=[Edge(...)].")
        domains = {} if domains is None else domains
        if not isinstance(domains, Mapping):
            raise TypeError("domains must map names of modes to polytopes.")
        self.mode_names = tuple(modes)
        self.fields = tuple(modes.values())
        self.edges = tuple(edges)
        self.polytopes = tuple(domains.get(name) for name in modes)

        for name, field in modes.items():
            require_callable(field, f"The field of mode {name!r}", "(t, x, u, p)")
        for index, edge in enumerate(self.edges):
            if not isinstance(edge, Edge):
                raise TypeError(f"edges[{index}] must be an Edge, but is {edge!r}.")
            _require_mode(modes, edge.source, f"The source of edge {edge.label!r}")
            if edge.target is not None:
                _require_mode(modes, edge.target, f"The target of edge {edge.label!r}")
        for name, domain in domains.items():
            _require_mode(modes, name, "A key of domains")
            if not isinstance(domain, Polytope):
                raise TypeError(f"The domain of mode {name!r} must be a Polytope: got {domain!r}.")

    @property
    def modes(self) -> dict[str, Callable[..., Any]]:
        """The field of each mode."""
        return dict(zip(self.mode_names, self.fields, strict=True))

    @property
    def domains(self) -> dict[str, Polytope]:
        """The domain of each mode that has one."""
        pairs = zip(self.mode_names, self.polytopes, strict=True)
        return {name: domain for name, domain in pairs if domain is not None}

    @property
    def edge_names(self) -> tuple[str, ...]:
        """Each edge's label, with its number where two share one."""
        labels = [edge.label for edge in self.edges]
        counts = collections.Counter(labels)
        return tuple(
            label if counts[label] == 1 else f"{label} (edge {index})"
            for index, label in enumerate(labels)
        )


class SwitchedSystem(eqx.Module):
    """A field with `sign` terms.

    `surfaces(t, x, p)` returns m values, and `field(t, x, u, p, s)` gets their signs `s`. A sign
    is ±1 off its surface, and takes the value in [−1, 1] that holds the state there in sliding.
    """

    field: Callable[..., Any]
    surfaces: Callable[..., Any]
    _layout: Layout | None = eqx.field(default=None, init=False)

    def __check_init__(self) -> None:
        require_callable(self.field, "The field", "(t, x, u, p, s)")
        require_callable(self.surfaces, "surfaces", "(t, x, p)")


class Description(eqx.Module):
    """A shorter way to write a `HybridSystem`."""

    @abc.abstractmethod
    def _system(self) -> HybridSystem:
        """The system that it stands for."""


def described(system: Any) -> Any:
    """`system`, or the one that a bare field or a `Description` stands for."""
    if isinstance(system, Description):
        return system._system()
    bare = callable(system) and not isinstance(system, type)
    return HybridSystem({"flow": system}) if bare else system


def laid_out(system: Any, layout: Layout | None) -> Any:
    """`system` on vectors, which its callbacks see as trees of this `layout`."""
    system = copy.copy(system)
    object.__setattr__(system, "_layout", layout)
    return system


def layout_of(system: HybridSystem | SwitchedSystem, x: Any) -> Layout:
    """How the callbacks of `system` see the vector `x`."""
    return system._layout or Layout.of(x, x.ndim - 1)
