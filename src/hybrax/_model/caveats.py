"""What the reading of a model's code has found that a run may have to warn of."""

from .._jax.tree import Tree, static
from .traced import Traced


class Suspect(Tree):
    """A switch in `mode` that is not located, and is harmless unless its `test` holds.

    The test takes the arguments of its callback.
    """

    test: Traced
    text: str = static()
    mode: int = static()


class Caveats(Tree):
    """`unlocated` describes the switches that put any run in doubt. `kinks` has the lines of those
    that are left to step control, which serves all but second derivatives. `unreached` names the
    edges whose guards jump to zero and are never positive, as −mod(t, T) does.
    """

    suspects: tuple[Suspect, ...]
    unlocated: tuple[str, ...] = static()
    kinks: tuple[str, ...] = static()
    unreached: tuple[str, ...] = static()
