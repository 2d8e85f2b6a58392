"""Finds the sites of a graph, and says what else in it may not be smooth."""

import collections
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .expansions import IN_LOOP, with_one_more_pass
from .graph import CONSTANT, STATE, TIME, Graph, Marks, Node, Values, spread
from .library import Smoothness
from .operations import COMPARISONS, COUNTERS, EQUALITY, JUMPS, KINKS, SIGNED_KINKS, is_real
from .sites import Choice, Count, Sign, Site

# Each guard that is watched adds to every step and to the compilation. Beyond so many in one
# callback, jumps are warned of. Kinks are left to step control, but for those that could make a
# pulse for a step to pass over, which have a larger allowance.
MOST_JUMPS, MOST_KINKS, MOST_PULSE_KINKS = 256, 32, 256
# A loop has converged if one more pass would change its result by less than this share.
# Newton's method stops far below it, and a loop that counts or wraps changes the leading digit.
CONVERGED = 1e-3

Pair = tuple[int, int | None]


class Note(NamedTuple):
    """`what` the code on a `line` has that is not located.

    One with a `test` is harmless unless that holds. It takes the inputs of the graph.
    """

    line: str
    what: str
    test: Callable[..., Bool[Array, ""]] | None = None

    def __str__(self) -> str:
        return f"{self.line} has {self.what}"


class Findings(NamedTuple):
    """The `sites` to watch, `notes` of what is in doubt, and the lines of the `kinks` that are
    left to step control.
    """

    sites: list[Site]
    notes: list[Note]
    kinks: list[str]


def search(graph: Graph) -> Findings:
    """The switches that the result of `graph` depends on."""
    nodes = [node for node in graph.nodes if graph.read.intersection(node.outputs)]
    watched = [node for node in nodes if node.origin.smoothness != Smoothness.SMOOTH]
    sites = _sites(graph, watched)
    notes = [_note(graph, node) for node in nodes if node.outputs[0] in graph.unlocated]
    notes += [Note(node.line, EQUALITY) for node in watched if _is_equality(graph, node)]

    jumps, kinks = ([site for site in sites if site.jump == jump] for jump in (True, False))
    while (count := _size(jumps)) > MOST_JUMPS:
        jumps.remove(largest := max(jumps, key=lambda site: site.size))
        what = f"one of {count} jumps, of which {MOST_JUMPS} can be watched"
        notes.append(Note(largest.node.line, what))
    located = kinks if _size(kinks) <= MOST_KINKS else _pulse_kinks(graph, kinks)
    bounded = {node.outputs for node in bounded_kinks(graph)}
    located = [site for site in located if site.node.outputs not in bounded]
    if (count := _size(located)) > MOST_PULSE_KINKS:
        what = f"one of {count} kinks in one variable, of which {MOST_PULSE_KINKS} can be watched"
        notes.append(Note(located[0].node.line, what))
        located = []

    start = 0
    for site in jumps + located:
        site.start, start = start, start + site.size
    left = [site.node.line for site in kinks if site not in located]
    return Findings(jumps + located, notes, [*dict.fromkeys(left)])


def bounded_kinks(graph: Graph) -> list[Node]:
    """The kinks that could form pulses in time, if too many to locate. `pulses.py` finds them."""
    nodes = [n for n in graph.nodes if n.name in SIGNED_KINKS and graph.variation(n.inputs) == TIME]
    if sum(graph.types[node.outputs[0]].size for node in nodes) <= MOST_PULSE_KINKS:
        return []
    watched = [node for node in nodes if node.origin.smoothness != Smoothness.SMOOTH]
    sites = _pulse_kinks(graph, _sites(graph, watched))
    return [n for site in sites for n in site.nodes] if _size(sites) > MOST_PULSE_KINKS else []


def steps_in_tables(graph: Graph, sites: Sequence[Site]) -> list[Note]:
    """A note for each table among `sites`, whose test holds if it has a knot twice."""

    def note(site: Site) -> Note:
        def repeats(*args: Array) -> Bool[Array, ""]:
            return jnp.any(jnp.diff(graph.evaluate(args)[site.node.inputs[0]]) == 0)

        return Note(site.node.line, "a step in a table, which the relaxation cannot blend", repeats)

    return [note(site) for site in sites if site.tentative and isinstance(site, Count)]


def _size(sites: Sequence[Site]) -> int:
    return sum(site.size for site in sites)


def _sites(graph: Graph, nodes: Sequence[Node]) -> list[Site]:
    """A site for each switch among `nodes`. Those that read the same sign or count share one."""
    sites: dict[Hashable, Site] = {}
    divisors = _divisors(graph, nodes)
    for node in nodes:
        variation = graph.variation(node.inputs)
        if node.name not in JUMPS | KINKS or variation == CONSTANT:
            continue
        shape, smoothness = graph.types[node.outputs[0]].shape, node.origin.smoothness
        knot = node.name == "searchsorted" and smoothness == Smoothness.BOUNDED
        jump = node.name in JUMPS and smoothness != Smoothness.CONTINUOUS and not knot
        if node.name in COMPARISONS | {"sign"} | SIGNED_KINKS:
            if any(graph.literal(i) in (np.inf, -np.inf) for i in node.inputs):
                continue
            pair, reverse = _difference(graph, *node.inputs)
            site = sites.setdefault((pair, shape), Sign(node, (*shape, 1), pair=pair))
            assert isinstance(site, Sign)
            site.reversed |= {node.outputs} if reverse else set()
            site.singular = _cores(graph, pair) in divisors
            jump |= site.singular  # A kink over a divisor that is zero there, as relu(v) / v is.
        elif node.name in COUNTERS:
            site = sites.setdefault((node.name, node.inputs), Count(node, (*shape, 2)))
        else:
            count = graph.types[node.inputs[0]].size // max(math.prod(shape), 1)
            key = (node.name[-3:], node.inputs, tuple(node.equation.params["axes"]))
            site = sites.setdefault(key, Choice(node, (*shape, count)))
        site.nodes.append(node)
        if jump:
            site.tentative = smoothness == Smoothness.STEPPED and (site.tentative or not site.jump)
            site.jump, site.holds = True, variation == STATE
    return [site for site in sites.values() if site.size]


def _difference(graph: Graph, a: int, b: int | None = None) -> tuple[Pair, bool]:
    """a − b in a canonical form, in which None is zero, and whether that has the opposite sign."""
    reverse = b is not None and graph.literal(a) == 0
    if b is not None and reverse:
        a, b = b, None
    while b is None or graph.literal(b) == 0:
        maker, b = graph.made_by.get(a), None
        if maker is None or maker.name not in ("neg", "sub"):
            return (a, None), reverse
        a, b = (*maker.inputs, None)[:2]  # type: ignore[assignment]
        reverse ^= maker.name == "neg"
    return ((a, b), reverse) if a < b else ((b, a), not reverse)


def _cores(graph: Graph, pair: Pair) -> frozenset[int]:
    """The two values of a difference, whatever their order and shapes."""
    return frozenset(graph.disguises.core(value) for value in pair if value is not None)


def _divisors(graph: Graph, nodes: Sequence[Node]) -> set[frozenset[int]]:
    """The differences at whose zeros some operation divides by zero, or takes its logarithm."""
    pending: list[int] = []
    for node in nodes:
        power = node.equation.params["y"] if node.name == "integer_pow" else 0
        power = (graph.literal(node.inputs[1]) or 0) if node.name == "pow" else power
        if node.name in ("div", "log", "rsqrt") or power < 0:
            pending.append(node.inputs[node.name == "div"])
    seen, found = set(), set()
    while pending:
        if (value := pending.pop()) in seen:
            continue
        seen.add(value)
        found.add(_cores(graph, _difference(graph, value)[0]))
        pending += [i for i, power in graph.disguises.product(value).powers.items() if power > 0]
        maker = graph.made_by.get(value)
        if maker and maker.name in ("abs", "sqrt", "pow", "sin", "tan", "sinh", "tanh", "expm1"):
            pending.append(maker.inputs[0])  # Each is zero where its argument is.
    return found


def _is_equality(graph: Graph, node: Node) -> bool:
    """Whether `node` tests for v = 0 in other words: |v| > 0, (v > 0) | (v < 0) or sign v = 0.

    What is written for v = 0 alone, such as static friction, plays no part in a slide.
    """
    makers = [graph.made_by.get(value) for value in node.inputs]
    if node.name in ("eq", "ne"):
        signs = [maker for maker in makers if maker and maker.name == "sign"]
        zero = any(graph.literal(value) == 0 for value in node.inputs)
        return zero and any(graph.varying(sign.inputs[0]) for sign in signs)
    if node.name in ("or", "and") and all(m and m.name in COMPARISONS for m in makers):
        (one, above), (other, also) = (_condition(graph, maker) for maker in filter(None, makers))
        strict = all(maker and maker.name[1] == "et"[node.name == "or"] for maker in makers)
        return strict and one == other and above != also and graph.varying(one[0])
    if node.name not in COMPARISONS or graph.variation(node.inputs) == CONSTANT:
        return False
    (value, second), above = _condition(graph, node)
    maker = graph.made_by.get(graph.disguises.core(value))
    magnitude = (maker and maker.name == "abs") or graph.disguises.squared(value) is not None
    return bool(magnitude) and second is None and above == (node.name[1] == "t")


def _condition(graph: Graph, comparison: Node) -> tuple[Pair, bool]:
    """The difference whose sign a comparison reads, and whether it holds where that is positive."""
    pair, reverse = _difference(graph, *comparison.inputs)
    return pair, (comparison.name[0] == "g") != reverse


def _note(graph: Graph, node: Node) -> Note:
    """The note of an operation that is not located.

    The test that ends an iteration, such as Newton's, is a switch too. But its jump is no larger
    than the iteration's tolerance, and so it is harmless if the loop does converge.
    """
    what = graph.unlocated[node.outputs[0]]

    def unconverged(*args: Array) -> Bool[Array, ""]:
        def run(own: Node, values: Values) -> list[Array]:
            inputs = (values[i] for i in own.inputs)
            return with_one_more_pass(own.__call__, *inputs) if own is node else own(*inputs)

        usual, longer = (graph.evaluate(args, how) for how in (None, run))

        def moved(results: Sequence[int], beside: Sequence[int]) -> Bool[Array, ""]:
            change = _largest(
                jnp.asarray(longer[i], float) - jnp.asarray(usual[i], float) for i in results
            )
            return change > CONVERGED * _largest(usual[i] for i in (*results, *beside))

        # Either may be near zero by chance, so both the loop's result and the callback's must move.
        results = [i for i in node.outputs if i in graph.read]
        guesses = [i for i in node.inputs if is_real(graph.types[i])]
        return moved(results, guesses) & moved([graph.output], [])

    return Note(node.line, what, unconverged if what == IN_LOOP else None)


def _largest(arrays: Iterable[Array]) -> Array:
    """The largest finite magnitude. A loop may start with an infinite error."""
    entries = jnp.abs(jnp.concatenate([jnp.ravel(own).astype(float) for own in arrays]))
    return jnp.max(jnp.where(jnp.isfinite(entries), entries, 0), initial=0)


def _pulse_kinks(graph: Graph, kinks: Sequence[Site]) -> list[Site]:
    """The kinks that could form a pulse: three or more along the time, or along one state.

    Three make a tent. The two of a `clip` cannot, and those of a network read many variables.
    """
    variables, along = _variables(graph), collections.Counter[int]()
    own: dict[Site, list[int]] = {}
    for site in kinks:
        entries = np.ravel(variables[site.node.outputs[0]])
        homogeneous = isinstance(site, Sign) and _is_homogeneous(graph, site.pair)
        own[site] = [] if homogeneous else entries[entries > 0].tolist()
        along.update(own[site])
    return [site for site in kinks if any(along[variable] >= 3 for variable in own[site])]


def _is_homogeneous(graph: Graph, pair: Pair) -> bool:
    """Whether a difference is a multiple of an input, so that its kinks all lie at zero."""

    def is_input(value: int) -> bool:
        maker = graph.made_by.get(value)
        return maker is None or (maker.name in ("slice", "squeeze") and is_input(maker.inputs[0]))

    factors = graph.disguises.product(pair[0]).powers
    return pair[1] is None and all(is_input(i) for i in factors if graph.varying(i))


def _variables(graph: Graph) -> dict[int, np.ndarray]:
    """For each entry of each value, the number of the one input entry that it varies with, or 0.

    It varies with one if the largest and the smallest of the numbers that reach it are the same.
    A product of matrices counts as reading several.
    """
    total = sum(graph.types[i].size for i in graph.inputs) + 1
    largest: dict[int, Marks] = {}
    smallest: dict[int, Marks] = {}  # Counted down from `total`, so that 0 is still none.
    start = 1
    for i in graph.inputs:
        kind = graph.types[i]
        numbers, start = start + np.arange(kind.size).reshape(kind.shape), start + kind.size
        varies = np.asarray(graph.varies[i]) > CONSTANT
        largest[i], smallest[i] = (np.where(varies, n, 0) for n in (numbers, total - numbers))
    for node in graph.nodes:
        for marks in (largest, smallest):
            own = [(marks.get(i, 0), graph.types[i].shape) for i in node.inputs]
            results = spread(node.name, node.equation, own)
            if node.name in ("dot_general", "conv_general_dilated"):
                results = [total * (np.asarray(result) > 0) for result in results]
            marks.update(zip(node.outputs, results, strict=True))
    return {
        i: np.broadcast_to(np.where(own + smallest[i] == total, own, 0), graph.types[i].shape)
        for i, own in largest.items()
    }
