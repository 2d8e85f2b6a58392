"""What the reading of a model's code has found that a run may have to warn of."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.tree import Tree, static
from .switches.search import Note
from .traced import Traced

if TYPE_CHECKING:
    from .execution import Point

Time = Float[Array, ""]


class Remarks(NamedTuple):
    """The words for it.

    Attributes:
        unlocated: The switches that put any run in doubt.
        suspects: Those that do so only if their tests hold.
        kinks: The lines of the kinks that are left to step control, which serves all but second
            derivatives.
        unreached: The edges whose guards jump and are never positive, as −mod(t, T) is.
    """

    unlocated: tuple[str, ...] = ()
    suspects: tuple[str, ...] = ()
    kinks: tuple[str, ...] = ()
    unreached: tuple[str, ...] = ()


class Suspicion(NamedTuple):
    """The time at which the test of a suspect first held, and its number. Else ∞ and −1."""

    t: Time
    suspect: Int[Array, ""]

    @staticmethod
    def none(t: Time) -> "Suspicion":
        """That of a run in which none has held."""
        return Suspicion(jnp.full_like(t, jnp.inf), jnp.int32(-1))


class Caveats(Tree):
    """The `remarks`, with the mode and the test of each suspect.

    A test takes the arguments of its callback. A run makes it at the start, and on entering a mode.
    """

    remarks: Remarks = static()
    modes: tuple[int, ...] = static(default=())
    tests: tuple[Traced, ...] = ()

    def with_suspect(self, note: Note, mode: int, callback: Traced) -> "Caveats":
        """With a `note` that has a test, of a `callback` of `mode`."""
        assert note.test is not None
        test = Traced(partial(note.test, *callback.tracers), *callback.examples)
        remarks = self.remarks._replace(suspects=(*self.remarks.suspects, str(note)))
        return Caveats(remarks, (*self.modes, mode), (*self.tests, test))

    def examined(self, earlier: Suspicion, here: "Point", piece: Int[Array, ""]) -> Suspicion:
        """The `earlier` suspicion, or else any that arises `here`, on a `piece` of the control."""
        signs = here.x[:0] if here.signs is None else here.signs
        tests, args = lax.stop_gradient((self.tests, (here.t, here.x, piece, signs)))
        for number, (own, test) in enumerate(zip(self.modes, tests, strict=True)):
            holds = lax.cond(
                (here.mode == own) & (earlier.suspect < 0),
                lambda test=test: test(*args[: len(test.examples)]),
                lambda: jnp.array(False),
            )
            earlier = Suspicion(
                jnp.where(holds, args[0], earlier.t), jnp.where(holds, number, earlier.suspect)
            )
        return earlier
