"""Traces and checks a system's callbacks, with its parameters and control bound in."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jax.arrays import epsilon, only
from .._jax.internals import reads
from .callbacks import EdgeCallbacks, edge_callbacks
from .caveats import Caveats, Remarks
from .contact_binding import ContactBinder
from .controls import Piecewise
from .layout import Layout, real_result
from .linalg import divide
from .margins import margin
from .mechanical import ContactGuard, Mechanism
from .mechanics import Mechanics
from .model import END, SMALL_MODEL, BoundEdge, Index, Model, Surfaces, Time, Vector
from .pulses import PULSE_MAKERS, can_pulse, is_too_long, noise, saturating_nodes
from .switches.bounds import bounds
from .switches.graph import CONSTANT, STATE, TIME, Graph
from .switches.lifted import Lifted, Switching
from .switches.pieces import pieces
from .switches.search import Note, search
from .systems import Edge, HybridSystem, SwitchedSystem, layout_of
from .tolerances import rounding
from .traced import Traced, call_user
from .triggers import When

Flowing = tuple[bool, ...]
Fields = tuple[Traced, ...]


def bind(system: HybridSystem | SwitchedSystem, x: Any, params: Any, control: Any) -> Model:
    """Traces and checks every callback of `system`, for states shaped like `x`."""
    binder = _Binder(x, layout_of(system, x), params, control)
    if isinstance(system, SwitchedSystem):
        return binder.switched(system)
    return binder.hybrid(system)


def _may_pulse(callback: Traced) -> bool:
    """A quick test, which saves most callbacks the building of their graph."""
    return bool(callback.primitives & PULSE_MAKERS) and not callback.ignores(0)


class _Binder:
    def __init__(self, x: Any, layout: Layout, params: Any, control: Any) -> None:
        self.layout, self.params, self.control = layout, params, control
        self.discrete = np.ones(x.shape, bool)
        self.x = jax.ShapeDtypeStruct(x.shape, x.dtype)
        self.t = jax.ShapeDtypeStruct((), x.dtype)
        self.piece = jax.ShapeDtypeStruct((), jnp.int32)
        self.notes: list[tuple[Note, int, Traced]] = []  # With the mode and the callback.
        self.graphs: dict[tuple[int, Flowing], tuple[Traced, Graph]] = {}
        self.kinks: list[str] = []
        self.unreached: list[str] = []

    def hybrid(self, system: HybridSystem) -> Model:
        for name, domain in system.domains.items():
            if domain.A.shape[1:] != self.x.shape:
                raise ValueError(
                    f"The domain of mode {name!r} has {domain.A.shape[1]} columns, but the state "
                    f"has {self.x.size} entries."
                )
        modes, names = system.mode_names, system.edge_names
        fields = tuple(self.field(f"The field of mode {k!r}", f) for k, f in system.modes.items())
        flowing = self.flowing(fields)
        ends = {(edge.source, edge.target) for edge in system.edges if not edge.passes}
        callbacks = list(edge_callbacks(system, self.x, self.params))

        def bound(varying: tuple[Flowing, ...]) -> tuple[BoundEdge, ...]:
            return tuple(
                self.edge(
                    own,
                    modes,
                    varying[modes.index(own.edge.source)],
                    (own.edge.target, own.edge.source) in ends and not own.edge.passes,
                )
                for own in callbacks
            )

        contacts = mechanics = None
        varying: tuple[Flowing, ...]
        if isinstance(system, Mechanism) and system.motion is not None:
            contacts = ContactBinder(system.motion, self.layout, self.x, self.params)
        if contacts and (contacts.sizes or contacts.motion.system.constraints):
            # A contact may move any coordinate.
            varying = flowing = (tuple((~self.discrete).tolist()),)
            edges = self.contact_edges(contacts, callbacks, flowing[0])
        else:
            edges = bound(flowing)
            driven = self.driven(fields, edges)
            varying = tuple(tuple((driven | own).tolist()) for own in flowing)
            edges = edges if varying == flowing else bound(varying)
        lifted = tuple(map(self.lifted, fields, varying, range(len(fields))))
        if contacts:
            mechanics = contacts.mechanics(edges)
            self.note_unwatched(mechanics, flowing[0])
        facts = flowing, varying, tuple(self.discrete.tolist()), modes, names, self.caveats()
        held = any(lifted) or (mechanics and mechanics.blocks)
        kinematics = None if held else self.kinematics(fields, edges)
        pulses = tuple(
            self.pulses(field, [e for e in edges if e.source == mode], None, varying[mode])
            for mode, field in enumerate(fields)
        )
        noise, domains = tuple(map(self.noise, fields, varying)), system.polytopes
        return Model(
            fields, kinematics, lifted, edges, None, domains, pulses, noise, *facts, mechanics
        )

    def switched(self, system: SwitchedSystem) -> Model:
        def surfaces(t: Time, x: Vector) -> Array:
            values = call_user(
                "surfaces", system.surfaces, t=t, x=self.layout.tree(x), p=self.params
            )
            values = jnp.atleast_1d(real_result("surfaces", values, x.dtype))
            if values.ndim != 1 or len(values) == 0:
                raise ValueError(f"surfaces must return a vector, but returned {values.shape}.")
            return values

        traced = Traced(surfaces, self.t, self.x).differentiable("surfaces")
        count = traced.result.size
        fields = (self.field("The field", system.field, count),)
        names = tuple(f"surface {index}" for index in range(count))
        flowing = self.flowing(fields)
        lifted = self.lifted(traced, flowing[0], 0)
        bound = Surfaces(traced, self.discontinuities(lifted), lifted, count)
        switches = (self.lifted(fields[0], flowing[0], 0),)
        facts = (
            flowing,
            flowing,
            tuple(self.discrete.tolist()),
            ("switched",),
            names,
            self.caveats(),
        )
        pulses = (self.pulses(fields[0], (), traced, flowing[0]),)
        noise = (self.noise(fields[0], flowing[0]),)
        return Model(fields, None, switches, (), bound, (None,), pulses, noise, *facts)

    def edge(
        self, own: EdgeCallbacks, modes: tuple[str, ...], flowing: Flowing, loops: bool
    ) -> BoundEdge:
        """`loops` says that some edge, perhaps itself, leads back."""
        edge = own.edge

        def guard(t: Time, x: Vector) -> Array:
            value = own.guard(t, x)
            return value.reshape(() if value.size == 1 else -1)

        if isinstance(edge.guard, When):
            whole = guards = self.margin(guard, flowing).differentiable(own.what("condition"))
        else:
            whole = Traced(guard, self.t, self.x).differentiable(own.what("guard"))
            guards = self.split(whole, flowing)
        reset = None if edge.reset is None else Traced(own.reset, self.t, self.x, self.piece)
        source = modes.index(edge.source)
        lifted, count = (
            self.lifted(guards, flowing, source),
            guards.result.size // whole.result.size,
        )
        discontinuities, tied = (
            self.discontinuities(lifted),
            count > 1 or isinstance(edge.guard, When),
        )
        decides = tied and reset and self.asks(reset, flowing)
        if (
            lifted
            and discontinuities
            and not edge.passes
            and bounds(lifted.switching.graph)[1] == 0
        ):
            self.unreached.append(own.name)
        return BoundEdge(
            guards=guards,
            reset=self.decisive(reset, guards, edge, flowing) if reset and decides else reset,
            enabled=None if edge.enabled is None else self.margin(own.enabled, flowing),
            arrival=None if edge.arrival is None else Traced(own.arrival, self.t, self.x),
            discontinuities=discontinuities,
            lifted=lifted if loops else None,
            lifted_reset=self.lifted(reset, flowing, None) if loops and reset else None,
            clock=own.clock(self.x.dtype),
            source=source,
            target=END if edge.target is None else modes.index(edge.target),
            width=guards.result.size,
            pieces=count,
            passes=edge.passes,
            waits=isinstance(edge.guard, When) and not edge.guard.at_start,
            timed=not reads(guards.__call__, self.t, self.x)[1],
        )

    def contact_edges(
        self, contacts: ContactBinder, callbacks: Sequence[EdgeCallbacks], flowing: Flowing
    ) -> tuple[BoundEdge, ...]:
        """The edges of a mechanism. Only those of its contacts can hold the state."""
        edges: list[BoundEdge] = []
        for own in callbacks:
            guard = own.edge.guard
            if not (isinstance(guard, ContactGuard) and guard.slips):
                edges.append(
                    self.edge(own, (own.edge.source,), flowing, isinstance(guard, ContactGuard))
                )
                continue
            gaps = edges[-len(contacts.sizes)]
            slips = contacts.slips(guard.index, gaps.pieces)
            width, lifted = slips.result.size, self.lifted(slips, flowing, 0)
            edges.append(
                replace(
                    gaps,
                    guards=slips,
                    lifted=lifted,
                    discontinuities=None,
                    width=width,
                    pieces=width // contacts.sizes[guard.index],
                )
            )
        return tuple(edges)

    def note_unwatched(self, mechanics: Mechanics, flowing: Flowing) -> None:
        """Notes the switches of a mechanism that change its forces, and that no run locates."""
        found = [(mechanics.constraints, True, "a switch in a constraint")]
        for gaps, slips, count in zip(
            mechanics.gaps, mechanics.slips, mechanics.pieces, strict=True
        ):
            shared = "a switch in the slip of the smallest of several gaps; list those as a vector"
            crowded = "one of too many kinks in a contact"
            found += [(gaps.guards, False, crowded)]
            found += [(slips.guards, count > 1, shared if count > 1 else crowded)]
        for callback, sites_too, what in found:
            if callback.switches:
                sites, notes, kinks = search(self.graph(callback, flowing))
                # A value that is an angle is far from zero at its cut, or else the run fails there.
                lines = [own.node.line for own in sites if sites_too and not own.node.origin.angle]
                notes = [*notes] if callback is mechanics.constraints else []
                notes += [Note(line, what) for line in (*lines, *kinks)]
                self.notes += [(note, 0, callback) for note in notes]

    def kinematics(self, fields: Fields, edges: tuple[BoundEdge, ...]) -> Fields | None:
        """A mechanism's guards read only its positions, whose rates cost nothing."""
        size = sum(field.size for field in fields)
        if size <= SMALL_MODEL or not any(edge.reset and not edge.passes for edge in edges):
            return None

        read = self.read_by(edges)
        own = tuple(self.restricted(field, read) for field in fields)
        return own if 2 * sum(field.size for field in own) < size else None

    def driven(self, fields: Fields, edges: tuple[BoundEdge, ...]) -> np.ndarray:
        """The states without a rate of their own that a guard's force can move.

        They are speeds, such as the horizontal one of a ball on a slope.
        """
        ends = {(edge.source, edge.target) for edge in edges if not edge.passes}
        walls = [edge for edge in edges if (edge.target, edge.source) in ends and not edge.passes]
        still = np.any([field.zeros for field in fields], 0) & ~self.discrete
        if not (still.any() and any(edge.reset for edge in walls)):
            return np.zeros_like(still)

        def unread(field: Traced) -> tuple[bool, ...]:
            def total(*args: Array) -> Array:
                return jnp.sum(field(*args))

            try:
                return Traced(jax.grad(total, 1), *field.examples).zeros
            except (TypeError, ValueError, NotImplementedError):  # It has no reverse mode.
                return (False,) * len(still)

        read = self.read_by(walls)
        return still & ~np.all([unread(self.restricted(field, read)) for field in fields], 0)

    def read_by(self, edges: Sequence[BoundEdge]) -> np.ndarray:
        """The states that the guards of `edges` may read."""

        def gradient(t: Time, x: Vector) -> Vector:
            return jax.grad(lambda x: sum(jnp.sum(edge.guards(t, x)) for edge in edges))(x)

        return ~np.array(Traced(gradient, self.t, self.x).zeros)

    def restricted(self, field: Traced, wanted: np.ndarray) -> Traced:
        graph = field.graph(())
        return Traced(lambda *a: graph.restricted([*field.tracers, *a], wanted), *field.examples)

    def graph(self, callback: Traced, flowing: Flowing) -> Graph:
        key = id(callback), flowing
        if key not in self.graphs:  # The callback is kept too, so that no other gets its id.
            self.graphs[key] = callback, callback.graph((TIME, np.where(flowing, STATE, CONSTANT)))
        return self.graphs[key][1]

    def lifted(self, callback: Traced, flowing: Flowing, mode: int | None) -> Lifted | None:
        """`callback` with its switches, if it has any.

        Those that cannot be watched are noted if the state flows through them, in a `mode`.
        """
        if not callback.switches:
            return None
        graph = self.graph(callback, flowing)
        sites, notes, kinks = search(graph)
        if mode is not None:
            self.notes += [(note, mode, callback) for note in notes]
            self.kinks += kinks
        return Lifted(Switching(graph, sites), callback.tracers) if sites else None

    def pulses(
        self, field: Traced, edges: Sequence[BoundEdge], surfaces: Traced | None, flowing: Flowing
    ) -> tuple[Traced, ...]:
        """An entry of `Model.pulses`, for the mode with these callbacks."""

        def test(callback: Traced, graph: Graph) -> Traced:
            def too_long(*args: Array) -> Array:
                own = [*callback.tracers, *args[: len(callback.examples)]]
                return is_too_long(graph, own, len(callback.tracers), args[-1])

            return Traced(too_long, *field.examples, self.t)

        callbacks = [field, surfaces, *(own for e in edges for own in (e.guards, e.enabled))]
        graphs = [
            (callback, self.graph(callback, flowing))
            for callback in callbacks
            if callback and _may_pulse(callback)
        ]
        return tuple(test(callback, graph) for callback, graph in graphs if can_pulse(graph))

    def noise(self, field: Traced, flowing: Flowing) -> Traced | None:
        """An entry of `Model.noise`."""
        if not _may_pulse(field) or not saturating_nodes(graph := self.graph(field, flowing)):
            return None
        return Traced(lambda *args: noise(graph, [*field.tracers, *args]), *field.examples)

    def caveats(self) -> Caveats:
        """All that has been noted."""
        unlocated = [str(note) for note, *_ in self.notes if not note.test]
        texts = (unlocated, (), self.kinks, self.unreached)
        caveats = Caveats(Remarks(*(tuple(dict.fromkeys(own)) for own in texts)))
        for note, mode, callback in self.notes:
            if note.test:
                caveats = caveats.with_suspect(note, mode, callback)
        return caveats

    def split(self, guard: Traced, flowing: Flowing) -> Traced:
        """The pieces of `guard`."""
        if not guard.switches:
            return guard
        graph = self.graph(guard, flowing)
        split = Traced(lambda t, x: pieces(graph, [*guard.tracers, t, x]).ravel(), self.t, self.x)
        return split if split.result.size > guard.result.size else guard

    def asks(self, reset: Traced, flowing: Flowing) -> bool:
        """Whether `reset` has switches of its own, and the derivative that `decisive` needs."""
        found = reset.switches and any(search(self.graph(reset, flowing)))
        return found and reset.allows(jax.jacfwd)

    def decisive(self, reset: Traced, guards: Traced, edge: Edge, flowing: Flowing) -> Traced:
        """`reset`, whose own switches agree that guard i has fired, although it is only at zero.

        They find the condition of a `When` true, and piece i of a guard the largest even if others
        tie with it. For that the reset is evaluated a negligible way beyond the guard, and brought
        back along its tangent.
        """

        def nudged(t: Time, x: Vector, i: Index) -> Vector:
            values, pull = jax.vjp(lambda t, x: guards(t, x).ravel(), t, x)
            in_t, normal = pull(only(i, len(values)).astype(x.dtype))
            root = epsilon(x) ** 0.5
            if isinstance(edge.guard, When):
                # Each of the time and the states moves by the same share of its own size.
                sizes = jnp.abs(t), jnp.where(np.array(flowing), jnp.abs(x), 0)
                scale = jnp.abs(in_t) * sizes[0] + jnp.sum(jnp.abs(normal) * sizes[1])
                lead = 2 * jnp.abs(values[i]) + rounding(x) * scale
                share = jnp.where(values[i] > 0, 0, jnp.minimum(divide(lead, scale), root))
                # A state that is at zero has no size, and any move of it will do.
                least = jnp.where(values[i] > 0, 0, jnp.finfo(x.dtype).tiny ** 0.5)
                nudge = [
                    jnp.sign(slope) * (share * size + least)
                    for slope, size in zip(
                        (in_t, normal * np.array(flowing, x.dtype)), sizes, strict=True
                    )
                ]
            else:
                scale = root * (jnp.sum(jnp.abs(normal)) * jnp.max(jnp.abs(x)) + root)
                lead = jnp.minimum(2 * (jnp.max(values) - values[i]), scale) + scale / 64
                nudge = [0 * t, normal * divide(lead, jnp.sum(normal**2))]
            s, y = (now + move for now, move in zip((t, x), lax.stop_gradient(nudge), strict=True))
            moves = lax.stop_gradient((s - t, y - x))
            after, change = jax.jvp(lambda s, y: reset(s, y, i), (s, y), moves)
            return after - change

        return Traced(nudged, self.t, self.x, self.piece)

    def field(self, what: str, function: Callable[..., Any], signs: int = 0) -> Traced:
        def field(t: Time, x: Vector, piece: Index, s: Array) -> Array:
            state = self.layout.tree(x)
            args = {"t": t, "x": state, "u": self.input(t, state, piece), "p": self.params}
            value = call_user(what, function, **args, **({"s": s} if signs else {}))
            rates, blanks = self.layout.result(what, value, x, rate=True)
            self.discrete &= blanks
            for leaf, place in self.layout.places():
                if leaf.padded and not blanks[place].all():
                    raise ValueError(
                        f"{what} gives a rate to the leaf {leaf.name!r}, which holds inf. Only a "
                        "discrete leaf may, for which every field returns None."
                    )
            return rates

        return Traced(field, self.t, self.x, self.piece, self.x.update(shape=(signs,)))

    def flowing(self, fields: tuple[Traced, ...]) -> tuple[tuple[bool, ...], ...]:
        return tuple(tuple(not zero for zero in field.zeros) for field in fields)

    def input(self, t: Time, x: Any, piece: Index) -> Any:
        if isinstance(self.control, Piecewise):
            return self.control.on_piece(piece, t).astype(t.dtype)
        return None if self.control is None else call_user("control", self.control, t=t, x=x)

    def margin(self, condition: Callable[..., Array], flowing: Flowing) -> Traced:
        holds = Traced(condition, self.t, self.x)
        graph = self.graph(holds, flowing)
        return Traced(lambda t, x: margin(graph, [*holds.tracers, t, x], x.dtype), self.t, self.x)

    def discontinuities(self, guard: Lifted | None) -> Traced | None:
        if guard is None or not guard.switching.facts["jump"].any():
            return None
        return Traced(lambda t, x: guard.guards(guard.jumps(t, x), t, x), self.t, self.x)
