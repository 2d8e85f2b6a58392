"""A callback as a smooth function of its arguments and the sides of its switches."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..._jax.arrays import at, epsilon, tangent_only
from ..._jax.tree import Tree, static
from ..tolerances import or_zero
from ..zeros import MOVES
from .graph import Graph, Node, Values
from .library import Smoothness
from .operations import ELEMENTWISE, JUMPS, KINKS
from .roots import ROOTS
from .sites import HELD, TIE, Sign, Site

Sides = Int[Array, " switches"]
# Which entries of a value reach the result. True stands for all of them.
Used = Array | Literal[True]

# These can be NaN in a branch that is not taken, which reverse mode would spread.
_RISKY = {*"sqrt rsqrt log log1p pow integer_pow div exp asin acos acosh atanh".split()}
_ROOTS = {"rsqrt", "log", *ROOTS} - {"cbrt"}  # These have no value beyond the edge of their domain.


class Switching:
    """The sites of a graph, with `facts`: arrays that have an entry for each of their guards.

    | Fact                        | What it says of a guard or its site                        |
    |-----------------------------|------------------------------------------------------------|
    | `jump`, `holds`, `singular` | As in `Site`                                               |
    | `kinked`                    | It is a kink under a jump that the state could slide on    |
    | `sign`                      | It is a `Sign`                                             |
    | `line`                      | Its line of source                                         |
    | `dependent`                 | Its arguments depend on a jump                             |
    | `entry`                     | The first of the guards that share a side with this one    |
    | `factor`, `offset`          | Crossing the guard takes the side s to factor × s + offset |
    """

    def __init__(self, graph: Graph, sites: Sequence[Site]) -> None:
        self.graph, self.sites, self.count = graph, sites, sum(site.size for site in sites)
        self.site_of = {node.outputs: site for site in sites for node in site.nodes}

        # The jumps that each value reads.
        self.upstream: dict[int, frozenset[Site]] = {}
        for node in graph.nodes:
            own = (
                [self.site_of[node.outputs]]
                if node.name in JUMPS and node.outputs in self.site_of
                else []
            )
            self.upstream.update(dict.fromkeys(node.outputs, self._reads(node.inputs).union(own)))
        # The kinks on which the guard of a jump depends. The guard's gradient jumps at one, and so
        # does the field of a slide on it.
        under = self._sources(i for site in sites if site.holds for i in site.node.inputs)
        self.kinked = {
            site
            for site in sites
            if any(node.name in KINKS and node.outputs[0] in under for node in site.nodes)
        }
        # A `stop_gradient` on the way to a jump would hide the shift of its time. One on the way
        # from it is a surrogate for that shift, which would then count twice. Both are dropped.
        before = self._sources(i for site in sites if site.jump for i in site.node.inputs)
        self.dropped = {
            node.outputs
            for node in graph.nodes
            if node.name == "stop_gradient" and node.origin.smoothness != Smoothness.SMOOTH
            if graph.varying(node.inputs[0])
            if node.outputs[0] in before or self._reads(node.inputs)
        }
        # A value is always used unless it reaches the result only through a branch of a `where`.
        # A kink under a root may be what keeps its argument from going negative, as in
        # sqrt(max(v, 0)). So it has its value as written, and only its slope is held on its side.
        self.always_used = {graph.output}
        self.under_root: set[int] = set()
        for node in reversed(graph.nodes):
            if self.always_used.intersection(node.outputs):
                self.always_used.update(node.inputs[:1] if node.name == "select_n" else node.inputs)
            linear = node.name in {"add", "sub", "mul", "div", "neg", *KINKS, *MOVES}
            if node.name in _ROOTS or (linear and self.under_root.intersection(node.outputs)):
                self.under_root.update(node.inputs)
        conditional = [
            node for node in graph.nodes if not self.always_used.intersection(node.outputs)
        ]
        self.nested = any(node.outputs in self.site_of for node in conditional)
        self.risky = any(node.name in _RISKY for node in conditional)

        def column(read: Callable[[Site], ArrayLike]) -> np.ndarray:
            return np.concatenate(
                [np.broadcast_to(read(site), site.shape).ravel() for site in sites]
            )

        self.facts = {
            "jump": column(lambda site: site.jump),
            "kinked": column(lambda site: site in self.kinked),
            "holds": column(lambda site: site.holds),
            "singular": column(lambda site: site.singular),
            "sign": column(lambda site: isinstance(site, Sign)),
            "line": column(
                lambda site: np.array(
                    next((n for n in site.nodes if n.name in JUMPS), site.node).line, object
                )
            ),
            "dependent": column(lambda site: bool(self._reads(site.node.inputs))),
            "entry": column(
                lambda site: (
                    site.start
                    + np.arange(0, site.size, site.shape[-1]).reshape(*site.shape[:-1], 1)
                )
            ),
            "factor": column(lambda site: site.crossings()[0]),
            "offset": column(lambda site: site.crossings()[1]),
        }
        self.value = jax.jit(self._value)
        self.guards = jax.jit(self._guards)
        self.refreshed = jax.jit(self._refreshed)

    def _sources(self, values: Iterable[int]) -> set[int]:
        """`values`, and all that they are made from."""
        found = set(values)
        for node in reversed(self.graph.nodes):
            if found.intersection(node.outputs):
                found.update(node.inputs)
        return found

    def _reads(self, values: Sequence[int]) -> frozenset[Site]:
        return frozenset().union(*(self.upstream.get(i, ()) for i in values))

    def _run(
        self,
        sides: Sides,
        args: Sequence[Array],
        reach: Array | None = None,
        used: dict[int, Used] | None = None,
    ) -> tuple[Values, dict[Site, Array]]:
        """Every value, and the sides of each site.

        With a `reach`, a side is read again if it is 0 or its guard exceeds that.
        """
        found: dict[Site, Array] = {}

        def run(node: Node, values: Values) -> list[Array]:
            inputs, site = [values[i] for i in node.inputs], self.site_of.get(node.outputs)
            if used is not None and node.name in _RISKY:
                inputs = self._made_safe(node, inputs, used.get(node.outputs[0], True))
            results = inputs if node.outputs in self.dropped else node(*inputs)
            if site is None:
                return results
            if site not in found:
                found[site] = own = _part(sides, site)
                if reach is not None:
                    stale = (own == 0) | (site.guards(values, own) > _part(reach, site))
                    found[site] = jnp.where(
                        stale.any(-1, keepdims=True), site.read(values).astype(jnp.int32), own
                    )
            frozen, written = site.frozen(node, values, found[site])
            frozen = frozen.astype(results[0].dtype)
            if node.name in KINKS and node.outputs[0] in self.under_root:
                with jax.named_scope(Smoothness.SMOOTH.scope):
                    frozen = lax.stop_gradient(results[0]) + tangent_only(frozen)
            return [jnp.where(written, results[0], frozen)]

        return self.graph.evaluate(args, run), found

    def _made_safe(self, node: Node, inputs: list[Array], used: Used) -> list[Array]:
        """`inputs`, with a number in the domain of `node` wherever its result is not used."""
        if used is True:
            return inputs
        shape, safe = self.graph.types[node.outputs[0]].shape, 2 if node.name == "acosh" else 0.5
        return [
            jnp.where(used, x, safe) if jnp.shape(x) == shape and eqx.is_inexact_array(x) else x
            for x in inputs
        ]

    def _used(self, sides: Sides, args: Sequence[Array]) -> dict[int, Used]:
        """Which entries of each value reach the result."""
        values, graph = self._run(sides, lax.stop_gradient(args))[0], self.graph
        used: dict[int, Used] = dict.fromkeys(self.always_used, True)
        for node in reversed(graph.nodes):
            masks = [used[i] for i in node.outputs if i in used] or [True]
            mask = (
                masks[0]
                if node.name in ELEMENTWISE
                else _either(*(m is True or m.any() for m in masks))
            )
            for place, value in enumerate(node.inputs):
                if value in self.always_used:
                    continue
                own = mask
                if node.name == "select_n" and place > 0:
                    taken = jnp.asarray(values[node.inputs[0]]).astype(jnp.int32) == place - 1
                    signs = [s for s in self._reads(node.inputs[:1]) if isinstance(s, Sign)]
                    # On a slide both branches count.
                    sliding = ((jnp.abs(_part(sides, s)) == HELD).any() for s in signs)
                    own = mask & functools.reduce(jnp.logical_or, sliding, taken)
                if own is not True and own.shape != graph.types[value].shape:
                    own = own.any()
                used[value] = _either(own, *([used[value]] if value in used else []))
        return used

    def _value(self, sides: Sides, *args: Array) -> Array:
        used = self._used(sides, args) if self.risky else None
        return self._run(sides, args, None, used)[0][self.graph.output]

    def _guards(self, sides: Sides, like: Array, *args: Array) -> Array:
        used = self._used(sides, args) if self.risky or self.nested else {}
        values, found = self._run(sides, args, None, used)

        def guards(site: Site) -> Array:
            mask = _either(*(used.get(node.outputs[0], True) for node in site.nodes))
            own = site.guards(values, found[site])
            watched = (found[site] != 0) & jnp.broadcast_to(mask, site.shape[:-1])[..., None]
            return jnp.where(watched & jnp.isfinite(own), own, -1).astype(like.dtype).ravel()

        return jnp.concatenate([*map(guards, self.sites)])

    def _refreshed(self, sides: Sides, reach: Array, *args: Array) -> Sides:
        found = self._run(sides, args, reach)[1]
        return jnp.concatenate([found[site].ravel() for site in self.sites])


def _part(vector: Array, site: Site) -> Array:
    return vector[site.start : site.start + site.size].reshape(site.shape)


def _either(*masks: Used) -> Used:
    return True if any(mask is True for mask in masks) else functools.reduce(jnp.logical_or, masks)


class Lifted(Tree):
    """A callback with switches. Its methods take the callback's own arguments last."""

    switching: Switching = static()
    tracers: tuple[Array, ...]

    @property
    def count(self) -> int:
        """The number of guards, and of sides."""
        return self.switching.count

    def __call__(self, sides: Sides, *args: Array) -> Array:
        return self.switching.value(sides, *self.tracers, *args)

    def field(self, sides: Sides, h: Array, t: Array, x: Array, *args: Array) -> Array:
        """The value of one that is a field, in a run whose steps are about `h`.

        Exactly on a singular switch, one branch is 0 / 0. In `where(t > 0, x / t, c)` the user has
        given its limit, so the field is as written where the state leaves into that branch. Else
        the branch is read a moment before or after, on its own side. The moment is √ε h, at which
        its error balances that of a numerator that cancels, as eˣ − 1 does. It is read so
        within half a moment of the switch too, where its derivative would be nothing but rounding.
        """
        singular = self.switching.facts["singular"]
        if not singular.any():
            return self(sides, t, x, *args)
        fixed, h, now, here, rest = lax.stop_gradient((self, h, t, x, args))
        written = fixed(jnp.where(singular, 0, sides), now, here, *rest)
        velocity = jnp.where(jnp.isfinite(written), written, 0)
        values, rates = jax.jvp(
            lambda t, x: fixed.guards(sides, t, x, *rest), (now, here), (jnp.ones_like(t), velocity)
        )
        moment = epsilon(h) ** 0.5 * h
        on = (
            singular
            & (jnp.abs(values) <= jnp.abs(or_zero(rates)) * moment / 2)
            & (jnp.abs(sides) != TIE)
        )
        leaves = on & (values == 0) & (rates <= 0) & (jnp.abs(sides) != HELD)
        leaves &= jnp.all(written == velocity)
        moment *= -jnp.sign(jnp.sum(jnp.where(on & ~leaves, rates, 0)))
        return self(jnp.where(leaves, 0, sides), t + moment, x + moment * velocity, *args)

    def guards(self, sides: Sides, t: Array, *args: Array) -> Float[Array, " switches"]:
        """They read −1 where they are as written, or in a branch that is not taken."""
        return self.switching.guards(sides, t, *self.tracers, t, *args)

    def refreshed(self, sides: Sides, reach: Array, *args: Array) -> Sides:
        """`sides`, read again where they are 0, or their guards are beyond `reach`."""
        return self.switching.refreshed(sides, reach, *lax.stop_gradient((*self.tracers, *args)))

    def jumps(self, t: Array, *args: Array) -> Sides:
        """The sides of the jumps as written, and 0 for the kinks."""
        sides = self.refreshed(
            jnp.zeros(self.count, jnp.int32), jnp.zeros(self.count, t.dtype), t, *args
        )
        return jnp.where(self.switching.facts["jump"], sides, 0)


def crossed(sides: Sides, guard: Array, facts: Mapping[str, Array | np.ndarray]) -> Sides:
    """`sides` after one `guard` is crossed. Those that read a jump are then as written."""
    entry, factor, offset = (
        at(jnp.asarray(facts[k], jnp.int32), guard) for k in ("entry", "factor", "offset")
    )
    new = factor * jnp.where(facts["sign"], jnp.sign(sides), sides) + offset
    others = jnp.where(facts["dependent"] & (jnp.abs(sides) != HELD), 0, sides)
    return jnp.where(jnp.asarray(facts["entry"], jnp.int32) == entry, new, others)
