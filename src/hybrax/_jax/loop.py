"""Loops of data-dependent length that write to buffers, with a checkpointed reverse mode."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .arrays import put
from .backward import UNKNOWN, sweep_back
from .hosting import Hosting
from .internals import on_one_device
from .primitive import call
from .program import Adjoint, Mask, Program, merge, pick
from .tree import Tree


class Write(NamedTuple):
    """A request to store `value` in one `row` of a buffer, if `active`."""

    active: Bool[Array, ""]
    row: Int[Array, ""]
    value: PyTree


class Loop(Tree):
    """A state machine. All its leaves are arrays, and it closes over no tracer.

    `order` says how many derivatives will be taken of the loop. It must not change the values.
    """

    @abc.abstractmethod
    def start(self) -> PyTree:
        """The first carry."""

    @abc.abstractmethod
    def buffers(self) -> tuple[PyTree, ...]:
        """The buffers, filled with constants, with rows in front. A row is written once."""

    @abc.abstractmethod
    def running(self, carry: PyTree) -> Bool[Array, ""]:
        """Whether there is another iteration."""

    @abc.abstractmethod
    def step(self, carry: PyTree, order: int) -> tuple[PyTree, tuple[Write, ...]]:
        """One iteration, with one write for each buffer. It must support reverse mode."""

    @abc.abstractmethod
    def finish(self, carry: PyTree) -> PyTree:
        """What is kept of the last carry."""

    @property
    def expected(self) -> int:
        """The iterations for which reverse mode should make room. More only take longer."""
        return UNKNOWN

    @property
    def in_lanes(self) -> bool:
        """Whether the members of a batch should run together."""
        return False

    @property
    def is_pure(self) -> bool:
        """Whether it is sure to have no side effect and no `custom_vjp`."""
        return False

    def stepwise(self) -> "Loop":
        """The same loop in a form whose `step` does all the work, which reverse mode needs."""
        return self

    def iterate(self, order: int) -> tuple[PyTree, tuple[PyTree, ...]]:
        """The last carry and the written buffers."""
        return lax.while_loop(
            lambda both: self.running(both[0]),
            lambda both: self.advance(*both, order=order),
            (self.start(), self.buffers()),
        )

    def advance(
        self, carry: PyTree, buffers: tuple[PyTree, ...], *, order: int
    ) -> tuple[PyTree, tuple[PyTree, ...]]:
        """One iteration with its writes applied. It need not support reverse mode.

        So it may be replaced by one that takes shortcuts through any number of iterations, in
        loops whose conditions are marked by `lanes.shortcut`.
        """
        carry, writes = self.step(carry, order)
        return carry, tuple(store(*pair) for pair in zip(buffers, writes, strict=True))


def run(
    loop: Loop,
    adjoint: Adjoint = "auto",
    wanted: Array | None = None,
    hosting: Hosting | None = None,
) -> tuple[PyTree, tuple[PyTree, ...]]:
    """What `loop` finishes with, and its buffers. `adjoint` says how a gradient is taken.

    `wanted` is one of its leaves. `Program` explains that and `hosting`.
    """
    leaves, structure = jax.tree.flatten(loop)
    # A parameter that several callbacks read is one input, or it would be differentiated twice.
    unique = {id(leaf): leaf for leaf in leaves}
    position = {key: index for index, key in enumerate(unique)}
    places = [position[id(leaf)] for leaf in leaves]

    def rebuild(args: Sequence[Array]) -> Loop:
        return jax.tree.unflatten(structure, [args[place] for place in places])

    def function(order: int, args: Sequence[Array]) -> list[Array]:
        rebuilt = rebuild(args)
        carry, buffers = rebuilt.iterate(order)
        return jax.tree.leaves((rebuilt.finish(carry), buffers))

    def at_start(args: Sequence[Array]) -> tuple[PyTree, tuple[PyTree, ...]]:
        rebuilt = rebuild(args)
        return rebuilt.finish(rebuilt.start()), rebuilt.buffers()

    def pullback(
        order: int, args: Sequence[Array], wrt: Mask, cotangents: Sequence[Array | None]
    ) -> list[Array]:
        def build(varied: list[Array]) -> Loop:
            return rebuild(merge(varied, wrt, args)).stepwise()

        return sweep_back(build, pick(args, wrt), cotangents, order)

    args = [jnp.asarray(leaf) for leaf in unique.values()]
    with on_one_device():
        types = jax.eval_shape(at_start, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in args])
    outputs, results = jax.tree.flatten(types)
    program = Program(
        function,
        args,
        outputs=outputs,
        pullback=pullback,
        adjoint=adjoint,
        in_lanes=loop.in_lanes,
        wanted=None if wanted is None else position[id(wanted)],
        hosting=hosting,
        recipe=(structure, tuple(places), adjoint) if loop.is_pure else None,
    )
    return jax.tree.unflatten(results, call(program, args))


def store(buffer: PyTree, write: Write) -> PyTree:
    """`buffer` after `write`."""
    if not any(map(len, jax.tree.leaves(buffer))):
        return buffer

    def written(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        return jnp.array(False), jax.tree.map(
            lambda rows, value: put(rows, write.row, value), state[1], write.value
        )

    # A loop of one iteration or none updates in place, where a branch may copy the buffer.
    return lax.while_loop(lambda state: state[0], written, (write.active, buffer))[1]
