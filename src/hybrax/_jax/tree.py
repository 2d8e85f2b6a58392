"""A dataclass that is a tree, for the solver's own types.

An Equinox module flattens itself at each call of a method, which is slow to trace.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the structure."""
    return dataclasses.field(metadata={"static": True}, **options)


def replace(tree: T, **fields: object) -> T:
    """`dataclasses.replace` with no checks. For an Equinox module those take 100 times as long."""
    copy = object.__new__(type(tree))
    vars(copy).update(vars(tree), **fields)
    return copy


@dataclass_transform(field_specifiers=(static,))
class Tree:
    """Its fields are never set again once it is made: use `dataclasses.replace`."""

    def __init_subclass__(cls) -> None:
        made: type = cls
        fields = dataclasses.fields(
            dataclasses.dataclass(made, eq=False, init="__init__" not in vars(cls))
        )
        fixed = [field.name for field in fields if field.metadata.get("static")]
        names = [field.name for field in fields if field.name not in fixed]
        keys = [*map(jax.tree_util.GetAttrKey, names)]

        def flatten(tree: Tree) -> tuple[list[object], tuple[object, ...]]:
            return [getattr(tree, n) for n in names], tuple(getattr(tree, n) for n in fixed)

        def with_keys(tree: Tree) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
            children, structure = flatten(tree)
            return [*zip(keys, children, strict=True)], structure

        def unflatten(structure: tuple[object, ...], children: Iterable[object]) -> Tree:
            tree = object.__new__(cls)
            vars(tree).update(zip([*fixed, *names], [*structure, *children], strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
