"""Clocks, fresh processes and tables."""

import contextlib
import functools
import multiprocessing
import os
import platform
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"


class Options(NamedTuple):
    """Whether to use small sizes, whether the results go into the manual, and the real tosses."""

    quick: bool
    write: bool
    data: Path | None = None


class Timing(NamedTuple):
    """The result of a call, the seconds of its first call, and those of its best later one."""

    result: Any
    first: float
    warm: float


def timed(function: Callable[..., Any], *args: Any, seconds: float = 1.0) -> Timing:
    """Calls `function` once, and then again for `seconds`, but at least twice."""

    def once() -> tuple[Any, float]:
        start = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        return result, time.perf_counter() - start

    result, first = once()
    later = [once()[1], once()[1]]
    while sum(later) < seconds:
        later.append(once()[1])
    return Timing(jax.tree.map(np.asarray, result), first, min(later))


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Keeps the processes that are started in it to one core, where the system allows that."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _fresh_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, in a process that has traced and compiled nothing."""
    print(f"  in a fresh process: {function.__name__.strip('_')}{args}", file=sys.stderr)
    with _fresh_process() as pool:
        return pool.submit(function, *args).result()


@functools.cache
def _built(build: Callable[..., Callable[[], Any]], *args: Any) -> Callable[[], Any]:
    return build(*args)


def _turn(build: Callable[..., Callable[[], Any]], *args: Any) -> Timing:
    return timed(_built(build, *args), seconds=0.1)


def in_turns(
    build: Callable[..., Callable[[], Any]], jobs: Sequence[tuple[Any, ...]], seconds: float
) -> list[Timing]:
    """Times each `build(*job)` in a fresh process of its own.

    A shared machine's speed drifts, so the warm calls take turns for `seconds`.
    """
    with contextlib.ExitStack() as stack:
        pools = [stack.enter_context(_fresh_process()) for _ in jobs]

        def one_round() -> list[Timing]:
            pairs = zip(pools, jobs, strict=True)
            return [pool.submit(_turn, build, *job).result() for pool, job in pairs]

        rounds = [one_round()]
        end = time.perf_counter() + seconds
        while time.perf_counter() < end:
            rounds.append(one_round())
    return [
        turns[0]._replace(warm=min(turn.warm for turn in turns))
        for turns in zip(*rounds, strict=True)
    ]


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    # On Linux, getrusage would count the parent's memory too.
    if (status := Path("/proc/self/status")).exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e6
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def largest_error(actual: Any, expected: Any) -> float:
    """The largest absolute difference, or infinity if there is no answer."""
    return float(
        np.max(np.nan_to_num(np.abs(actual - np.asarray(expected)), nan=np.inf, posinf=np.inf))
    )


def duration(seconds: float) -> str:
    """A time to about three digits, in a unit that suits it."""
    scale, unit = (1, "s") if seconds >= 0.9995 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def speed(theirs: float, ours: float) -> str:
    """hybrax's speed as a multiple of a peer's."""
    ratio = theirs / ours
    return f"{ratio:.{0 if ratio >= 10 else 1 if ratio >= 2 else 2}f}×" + " (slower)" * (ratio < 1)


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """A Markdown table."""
    header = list(header)
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def environment() -> str:
    """The hardware and the versions."""
    cpus = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    versions = [f"Python {platform.python_version()}"]
    for name in ("JAX", "Diffrax", "Optimistix", "SciPy", "Numba", "heyoka", "MuJoCo"):
        try:
            versions.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            continue
    processor = model[1] if model else platform.processor()
    system = f"{platform.system()} on {platform.machine()}"
    return f"{processor}, {os.cpu_count()} cores, {system}. {', '.join(versions)}."
