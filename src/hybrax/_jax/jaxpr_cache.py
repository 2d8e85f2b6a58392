"""A traced function that equals another when it does the same with other numbers.

`jit` knows a function by its identity. So it compiles every new lambda again, and misses a change
in a variable that an old one reads. Tracing on each call is cheap and has neither fault.
"""

from collections.abc import Callable, Sequence

import jax
from jaxtyping import Array, ArrayLike, PyTree

from .internals import Atom, Jaxpr, Literal, Var, eval_jaxpr


class Staged:
    """The operations of a jaxpr, as a hashable function of its numbers and its arguments.

    It has no literals: `stage` has made them inputs.
    """

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        outputs = [variable for equation in jaxpr.eqns for variable in equation.outvars]
        variables = [*jaxpr.invars, *outputs]
        number: dict[Atom, int] = {variable: index for index, variable in enumerate(variables)}
        self._key = (
            tuple(variable.aval for variable in variables),
            tuple(
                (e.primitive, tuple(e.params.items()), tuple(number[v] for v in e.invars))
                for e in jaxpr.eqns
            ),
            tuple(number[variable] for variable in jaxpr.outvars),
        )

    def __call__(self, numbers: Sequence[Array], args: Sequence[Array]) -> list[Array]:
        return eval_jaxpr(self.jaxpr, (), *numbers, *args)

    def __hash__(self) -> int:
        return hash(self._key[0])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Staged) and self._key == other._key


def stage(
    function: Callable[..., PyTree], *examples: PyTree
) -> tuple[Staged, list[ArrayLike], PyTree]:
    """`function` traced on `examples`, every number it reads, and the types of its result."""
    closed, result = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    jaxpr = closed.jaxpr
    inputs, numbers = list(jaxpr.constvars), list(closed.consts)

    def as_input(atom: Atom) -> Var:
        if not isinstance(atom, Literal):
            return atom
        inputs.append(Var(atom.aval))
        numbers.append(atom.val)
        return inputs[-1]

    equations = [e.replace(invars=[*map(as_input, e.invars)]) for e in jaxpr.eqns]
    outputs = [*map(as_input, jaxpr.outvars)]
    jaxpr = jaxpr.replace(
        constvars=[], invars=[*inputs, *jaxpr.invars], eqns=equations, outvars=outputs
    )
    return Staged(jaxpr), numbers, result
