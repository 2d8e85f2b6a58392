"""A census of JAX's functions in a field: is each smooth, located, or warned of?

For x' = (1, g(x₀)) from (s, 0), the second state at t = 1 is the integral of g from s to s + 1. Its
derivative in s is exactly g(s + 1) − g(s), whatever jumps g has in between. A jump that hybrax does
not locate is missing from that derivative.

Many functions share one field, and so one compilation. In each run all but one are held still.
"""

import functools
import itertools
import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import hybrax as hx
from hybrax._model.outcomes import VALUE_DOUBTS
from hybrax._model.switches.graph import STATE
from hybrax._model.switches.search import MOST_KINKS, search
from hybrax._model.traced import Traced

from ..references import ERROR_OF_A_RUN, RTOL
from ..registry import SIZES, listing
from ..verdicts import Verdict, classify
from . import functions

PARTS = 4  # Each is a trial, so that processes can share the census.
# Each part has to compile the solver several times, so the small size has only these, with so many
# functions each.
SMALL_PARTS, SMALL = (2, 3), 8
GROUP, GUARDS = 40, 24  # The most functions in a field, and the most guards of their switches.
assert GUARDS <= MOST_KINKS

# With a seeded offset, these intervals cover the places at which functions usually jump: 0, 1, π.
STARTS = (-0.6, 0.4, 2.4)
SAMPLES = 2**14
TOLERANCE = ERROR_OF_A_RUN * RTOL["float64"]
# An interval on which g is larger than this has a pole.
LARGEST = 200.0
# The functions have sizes near one, so a g or a variation under this is what cancellation has left.
ROUNDING = 1e-9


class Reference(NamedTuple):
    """The integral of g over an interval, by the trapezoidal rule, and its exact derivative."""

    integral: float
    slope: float
    size: float
    variation: float
    smooth: bool

    @staticmethod
    def of(samples):
        """Halving the grid divides the third differences of a smooth function by 8, and those at a
        kink by about 2.
        """
        fine, coarse = (np.abs(np.diff(samples[::step], 3)).max() for step in (1, 16))
        size = np.abs(samples).max()
        return Reference(
            integral=np.trapezoid(samples, dx=1 / SAMPLES),
            slope=samples[-1] - samples[0],
            size=size,
            variation=np.abs(np.diff(samples)).sum(),
            smooth=fine <= coarse / 1024 + 1e-13 * size,
        )

    def judge(self, integral, slope):
        """Whether each is right. The rule's own error is at most the variation times its step.

        A g that is nothing but rounding has no size to judge by, and its reference is rounding too.
        """
        if 0 < self.size < ROUNDING:
            return None, None
        allowed = TOLERANCE * (self.size + self.variation) + 1e-12
        close = abs(integral - self.integral) <= allowed + self.variation / SAMPLES
        return bool(close), bool(abs(slope - self.slope) <= allowed)


def _is_tame(samples):
    """Whether an interval has no NaN, no pole, and no point at which jumps pile up.

    Near such a point, as for c mod s at zero, a finer grid finds ever more variation.
    """
    if not np.all(np.abs(samples) < LARGEST):
        return False
    fine, coarse = (np.abs(np.diff(samples[::step])).sum() for step in (1, 4))
    return fine <= 1.05 * coarse + 1e-6


def _grouped(members):
    """Lists of members to run together. One that is warned of whatever the run comes alone."""
    groups = {False: [], True: []}  # By whether they have switches, which compile more slowly.
    for member in members:
        traced = Traced(member.g, jax.ShapeDtypeStruct((), float))
        sites, notes, _ = search(traced.graph((STATE,)))
        guards = sum(site.size for site in sites)
        if notes:
            yield [member], not all(note.test for note in notes)
            continue
        group = groups[guards > 0]
        if len(group) == GROUP or sum(count for _, count in group) + guards > GUARDS:
            yield [member for member, _ in group], False
            group.clear()
        group.append((member, guards))
    yield from (([member for member, _ in group], False) for group in groups.values() if group)


def _judged(group, warned, starts):
    """A row for each member of `group` and each of `starts`. If it is `warned` of, none is run."""

    def field(t, x, u, chosen):
        arguments = jnp.where(chosen, x[0], x[1])
        rates = jnp.stack([member.g(s) for member, s in zip(group, arguments, strict=True)])
        return jnp.array([1.0, 0.0, jnp.sum(jnp.where(chosen, rates, 0.0))])

    def integral(s, chosen):
        x0 = jnp.array([s, 0.55, 0.0])
        sol = hx.simulate(field, x0, t1=1.0, params=chosen, save="final", throw=False)
        return sol.xs[-1, 2], (sol.xs[-1, 2], sol.result, sol.stats.doubts)

    grids = np.add.outer(starts, np.linspace(0, 1, SAMPLES + 1))
    sampled = jax.jit(lambda grid: [jax.lax.map(member.g, grid) for member in group])
    for index, (member, samples) in enumerate(zip(group, sampled(grids.ravel()), strict=True)):
        rows = zip(starts, np.asarray(samples).reshape(grids.shape), strict=True)
        references = {s: Reference.of(row) for s, row in rows if _is_tame(row)}
        # A function that seems constant may yet differ at single points, as x == 0 does.
        needless = all(own.smooth for own in references.values())
        needless &= any(own.variation > ROUNDING for own in references.values())
        for s, reference in references.items():
            name = f"{member.name} from {s:.3f}"
            if warned:
                verdict = Verdict.FALSE_ALARM if needless else Verdict.WARNED
                yield name, verdict, verdict, ("switch",)
                continue
            slope, (value, result, doubts) = jax.jacfwd(integral, has_aux=True)(
                s, np.arange(len(group)) == index
            )
            raised = tuple(kind for kind, time in doubts.items() if time < np.inf)
            doubted = (any(kind in VALUE_DOUBTS for kind in raised), bool(raised))
            verdicts = [
                classify(ok=result == 0, doubted=doubt, correct=right, well_posed=needless)
                for doubt, right in zip(doubted, reference.judge(value, slope), strict=True)
            ]
            reasons = raised if result == 0 else (hx.Result(int(result)).name,)
            yield name, *verdicts, reasons, f"{value}, {slope} for {reference}"


def rows(names, seed):
    """Those of the functions of these `names`."""
    starts = np.add(STARTS, np.random.default_rng(seed).uniform(0.05, 0.2))
    for group, warned in _grouped(functions.members(names)):
        yield from _judged(group, warned, starts)


def _part(part, seed, size):
    names = [*itertools.chain(functions.COMPOSED, functions.public_functions())]
    names = [name for name in names if zlib.crc32(name.encode()) % PARTS == part]
    if size == "small":  # Half of them are composed, since few of the others jump.
        shuffled = np.random.default_rng([seed, part]).permutation(names).tolist()
        names = [
            name
            for own in (True, False)
            for name in [n for n in shuffled if (n in functions.COMPOSED) == own][: SMALL // 2]
        ]
    return rows(names, seed)


for part in range(PARTS):
    sizes = SIZES if part + 1 in SMALL_PARTS else ("full",)
    listing(f"census {part + 1}/functions", functools.partial(_part, part), sizes)
