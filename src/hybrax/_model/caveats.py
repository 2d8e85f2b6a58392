"""What the reading of a model's code has found that a run may have to warn of."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.tree import Tree, static
from .traced import Traced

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

    def with_suspect(self, text: str, mode: int, test: Traced) -> "Caveats":
        """With one more."""
        remarks = self.remarks._replace(suspects=(*self.remarks.suspects, text))
        return Caveats(remarks, (*self.modes, mode), (*self.tests, test))

    def examined(
        self, earlier: Suspicion, mode: Array, t: Time, x: Array, piece: Array, signs: Array | None
    ) -> Suspicion:
        """The `earlier` suspicion, or else any that arises at this point of `mode`."""
        tests, args = lax.stop_gradient((self.tests, (t, x, piece, x[:0] if signs is None else signs)))
        for number, (own, test) in enumerate(zip(self.modes, tests, strict=True)):
            holds = lax.cond(
                (mode == own) & (earlier.suspect < 0),
                lambda test=test: test(*args[: len(test.examples)]),
                lambda: jnp.array(False),
            )
            earlier = Suspicion(
                jnp.where(holds, args[0], earlier.t), jnp.where(holds, number, earlier.suspect)
            )
        return earlier
