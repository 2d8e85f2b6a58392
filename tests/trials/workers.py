"""Runs each group of trials in a process of its own, and ends a member that stalls.

XLA cannot cancel a run, so the only way out of one that makes no progress is to end its process.
The member then counts as failed, as it does if the process crashes, and a new process goes on with
the next.
"""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import jax

from . import settings
from .registry import Trial
from .verdicts import Judgement, failure

# The CPU seconds that a member may take, apart from compiling. The longest healthy ones, of 1e5
# events, take about a quarter of that. CPU time does not depend on how busy the machine is.
PATIENCE = 20.0
# A trial is given up after so many of its members have ended their process.
MOST_RESTARTS = 3
_STALLED = 75  # The exit status of a process that ran out of patience.


@dataclass
class Row:
    """The members of one trial that have been judged, and the CPU seconds that they took."""

    name: str
    members: list[tuple[str, Judgement]] = field(default_factory=list)
    seconds: float = 0.0
    given_up: bool = False


class Watchdog:
    """Ends this process once it has spent `patience` CPU seconds since the last `feed`.

    JAX announces the start and the end of each tracing, lowering and compilation. Time between
    those is not counted, since any member may be the first to need a part of the solver.
    """

    def __init__(self, patience: float):
        self.patience, self.spent, self.compiling = patience, 0.0, 0
        jax.monitoring.register_scalar_listener(self._nest(+1))
        jax.monitoring.register_event_duration_secs_listener(self._nest(-1))
        threading.Thread(target=self._watch, daemon=True).start()

    def feed(self) -> None:
        self.spent = 0.0

    def _nest(self, change: int) -> Callable[..., None]:
        def listener(event, *_, **__):
            self.compiling += change * event.startswith("/jax/core/compile/")

        return listener

    def _watch(self) -> None:
        last = time.process_time()
        while self.spent < self.patience:
            time.sleep(0.1)
            now = time.process_time()
            self.spent += 0 if self.compiling > 0 else now - last
            last = now
        os._exit(_STALLED)


def _work(pipe, load, names: list[str], seed: int, size: str, start: int, patience: float) -> None:
    """Sends each member with the CPU time so far, and None for a member at the end of a trial."""
    trials = load()
    watchdog = Watchdog(patience)
    for name in names:
        for member in trials[name].members(seed, size, start):
            pipe.send((member, time.process_time()))
            watchdog.feed()
        pipe.send((None, time.process_time()))
        start = 0


def run_group(
    trials: list[Trial], seed: int, size: str, *, load=settings.load_trials, patience=PATIENCE
) -> Iterator[Row]:
    """Yields the row of each trial. The process finds the trials by name, in `load()`."""
    context = multiprocessing.get_context("spawn")  # JAX has threads, and so cannot be forked.
    rows, restarts = [Row(trial.name) for trial in trials], 0
    seeded = {trial.name for trial in trials if trial.inputs}
    while rows:
        receiver, sender = context.Pipe(duplex=False)
        job = (sender, load, [row.name for row in rows], seed, size, len(rows[0].members), patience)
        process = context.Process(target=_work, args=job, daemon=True)
        process.start()
        sender.close()
        last = 0.0
        try:
            while rows:
                member, now = receiver.recv()
                rows[0].seconds, last = rows[0].seconds + now - last, now
                if member is None:
                    restarts = 0
                    yield rows.pop(0)
                else:
                    rows[0].members.append(member)
        except EOFError:
            process.join()
            row, stalled, restarts = rows[0], process.exitcode == _STALLED, restarts + 1
            lost = failure("stalled" if stalled else "crashed")
            row.members.append((str(len(row.members)), lost))
            row.seconds += patience * stalled
            if restarts == MOST_RESTARTS or row.name not in seeded:
                row.given_up, restarts = True, 0
                yield rows.pop(0)
        finally:
            process.kill()
            process.join()


def run_all(
    trials: list[Trial], seed: int, size: str, workers: int, progress: Callable[[Row], None]
) -> list[Row]:
    """The rows of `trials`, in their order, from `workers` processes at a time."""
    groups: dict[str, list[Trial]] = {}
    for trial in trials:
        groups.setdefault(trial.group, []).append(trial)
    rows = {}

    def run(group):
        for row in run_group(group, seed, size):
            rows[row.name] = row
            progress(row)

    # The largest groups go first, so that the workers finish together.
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(run, sorted(groups.values(), key=len, reverse=True)))
    return [rows[trial.name] for trial in trials]
