"""`python -m trials`: runs the trials, prints their table, and fails on a fault that is new."""

import argparse
import fnmatch
import os
import sys
import time

from . import known, registry, report, settings, workers


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m trials", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help="trials or groups to run, or patterns such as '*/float32'")
    add("--seed", type=int, default=0)
    add("--size", choices=registry.SIZES, default="full")
    add("--workers", default="auto", help="the number of processes, or auto")
    add("--member", type=int, help="run only this member, here, and print its inputs and numbers")
    add("--verbose", action="store_true", help="print the numbers of every faulty member")
    add("--list", action="store_true", help="print the names of the trials")
    return parser


def matches(trial: registry.Trial, pattern: str) -> bool:
    return pattern == trial.group or fnmatch.fnmatchcase(trial.name, pattern)


def show_member(trial: registry.Trial, seed: int, index: int) -> None:
    if trial.inputs:
        print(report.literal(trial.inputs(seed, index)), flush=True)
    member = next(trial.members(seed, "full", index), None)
    print(report.described(trial.name, *member) if member else f"{trial.name} has no such member.")


def main(argv=None) -> int:
    args = parser().parse_args(argv)
    everything = settings.load_trials()
    entries = known.read(known.FILE.read_text(encoding="utf-8"), everything)
    for pattern in args.names:
        if not any(matches(trial, pattern) for trial in everything.values()):
            parser().error(f"no trial matches {pattern!r}; --list prints their names")
    patterns = args.names or ["*"]
    trials = [trial for trial in everything.values() if any(matches(trial, p) for p in patterns)]
    if args.list:
        print("\n".join(trial.name for trial in trials))
        return 0
    if args.member is not None:
        for trial in trials:
            show_member(trial, args.seed, args.member)
        return 0

    trials = [trial for trial in trials if args.size in trial.sizes]
    if not trials:
        parser().error("these trials have members only at full size")

    def progress(row):
        print(f"{row.name}: {len(row.members)} members, {row.seconds:.0f} s", file=sys.stderr)
        if args.verbose:
            for member in known.sort_faults(row.name, row.members, []).new:
                print(report.described(row.name, *member), flush=True)

    # Each process holds its compiled runs, which take up to a few gigabytes.
    count = min(os.cpu_count() or 1, 4) if args.workers == "auto" else int(args.workers)
    start = time.monotonic()
    rows = workers.run_all(trials, args.seed, args.size, count, progress)
    print(f"\nSeed {args.seed}, size {args.size}, {time.monotonic() - start:.0f} s")
    print(report.table(rows, entries))
    attention, passed = report.conclusion(rows, entries, args.size)
    print(f"\n{attention}" if attention else "\nNo new faults.")
    if not passed:
        print(f"To see a member: make trials SEED={args.seed} ARGS='TRIAL --member N'")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
