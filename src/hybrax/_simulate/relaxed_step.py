"""One step of a relaxed stepper, in JAX's own operations.

Most steps meet nothing. They are straight code, in which a `where` chooses between the field and
the strip's blend. Only a step that enters or leaves a strip takes a branch, to a scan of the
scheme's iterations.

XLA's CPU runtime takes some 25 ns for each operation of a loop's body, and four times that if the
body touches a large array, as that of a scan does under `grad`. So there the work is in branches,
and the scan keeps little but its carry.
"""

import functools
import math
from typing import TYPE_CHECKING, cast

import jax
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._jax.internals import unvmap_any
from .._jax.program import merge, pick
from .._jax.scan import scan
from .._relaxed.scheme import Scheme
from .._solvers.integrator import recomputed
from .timetable import Ticks

if TYPE_CHECKING:
    from .stepper import OneStep

End = tuple[PyTree, Ticks]

BRANCH = "eventful"  # Which one a step has taken, which is all that reverse mode keeps of it.


def _plain(loop: "OneStep") -> tuple[End, Array]:
    """The end of a step in which nothing happens, and whether that is so."""
    path = cast(Scheme, loop.execution).plain_path()
    memo, ready = path.begin(loop.state, loop.piece)
    state, _, valid = path.step(loop.state, memo, loop.target, loop.piece)
    tick, _ = loop.timetable.next(loop.ticks, loop.target)
    clear = tick > loop.target + loop.timetable.rounding(loop.target)
    return (state, loop.ticks), ready & valid & clear


def _eventful(loop: "OneStep") -> End:
    return scan(loop, math.isqrt(loop.iterations))


@jax.custom_jvp
def relaxed_step(loop: "OneStep") -> End:
    """What `loop` finishes with. Its `iterations` must be a square."""
    end, valid = _plain(loop)
    return lax.cond(unvmap_any(~valid), _eventful, lambda _: end, loop)


@functools.partial(relaxed_step.defjvp, symbolic_zeros=True)
def _differentiated(primals: tuple["OneStep"], tangents: tuple["OneStep"]) -> tuple[End, End]:
    """A plain step that is not valid may be NaN, so it is not the one that is differentiated."""
    (leaves, structure), changes = jax.tree.flatten(*primals), jax.tree.leaves(tangents)
    wrt, fixed = [not isinstance(c, SymbolicZero) for c in changes], lax.stop_gradient(primals[0])
    running = unvmap_any(fixed.running(fixed.start()))
    needed = lax.cond(running, lambda: unvmap_any(~_plain(fixed)[1]), lambda: ~running)
    needed = checkpoint_name(needed, BRANCH)

    def end(*varied: Array) -> End:
        loop = jax.tree.unflatten(structure, merge(varied, wrt, leaves))
        branches = _eventful, lambda own: _plain(own)[0]
        return lax.cond(needed, *(recomputed(own, BRANCH) for own in branches), loop)

    return jax.jvp(end, pick(leaves, wrt), pick(changes, wrt))
