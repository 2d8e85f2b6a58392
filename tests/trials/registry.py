"""The list of trials, and the two ways to add one: `family` and `listing`."""

import importlib
import pkgutil
import traceback
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .references import Inputs
from .verdicts import Judgement, failure

SIZES = ("small", "full")


class Trial(NamedTuple):
    """One row of the table.

    Attributes:
        name: It has the form "group/variant". The trials of a group run in one process, in the
            order in which they were added, so that they share what is compiled.
        members: A function of the seed, the size and the index to start from, which yields the
            name and the judgement of each member.
        inputs: A function of the seed and an index, which gives that member's inputs. It is None
            for a `listing`, whose members can only be reached by running those before them.
        sizes: The sizes at which it has any members.
    """

    name: str
    members: Callable[[int, str, int], Iterator[tuple[str, Judgement]]]
    inputs: Callable[[int, int], Inputs] | None = None
    sizes: tuple[str, ...] = SIZES

    @property
    def group(self) -> str:
        return self.name.partition("/")[0]


TRIALS: dict[str, Trial] = {}


def family(
    name: str,
    draw: Callable[[np.random.Generator], Inputs],
    judge: Callable[[Inputs], Judgement],
    *,
    small: int = 30,
    full: int = 200,
    first: Inputs | None = None,
    stream: str | None = None,
) -> None:
    """Adds a trial of seeded members.

    Args:
        name: See `Trial`.
        draw: Makes the inputs of a member. Those depend on the seed and the member's index alone.
        judge: Runs a member.
        small, full: The number of members at each size.
        first: Inputs that replace the drawn ones in member 0, so that every seed has that case.
        stream: Trials with the same stream get the same random numbers. The default is `name`.
    """

    def inputs(seed, index):
        drawn = draw(np.random.default_rng([seed, zlib.crc32((stream or name).encode()), index]))
        return drawn | first if first and index == 0 else drawn

    def members(seed, size, start):
        for index in range(start, {"small": small, "full": full}[size]):
            try:
                judgement = judge(inputs(seed, index))
            except Exception:
                judgement = failure("exception", traceback.format_exc())
            yield str(index), judgement

    _add(Trial(name, members, inputs, SIZES if small else ("full",)))


def listing(name: str, rows: Callable[[int, str], Iterable[tuple]], sizes=SIZES) -> None:
    """Adds a trial that judges its own members.

    `rows(seed, size)` yields (the member's name, the verdict on its value, that on its gradient).
    The `reasons` and `detail` of a `Judgement` may follow.
    """

    def members(seed, size, start):
        for index, (member, *judgement) in enumerate(rows(seed, size)):
            if index >= start:
                yield member, Judgement(*judgement)

    _add(Trial(name, members, None, sizes))


def _add(trial: Trial) -> None:
    if trial.name in TRIALS:
        raise ValueError(f"There are two trials named {trial.name!r}.")
    TRIALS[trial.name] = trial


def load() -> dict[str, Trial]:
    """Imports every module of `families`, and the census, and returns the trials by name."""
    families = importlib.import_module(".families", __package__)
    for module in pkgutil.iter_modules(families.__path__):
        importlib.import_module(f".{module.name}", families.__name__)
    importlib.import_module(".census", __package__)
    return TRIALS
