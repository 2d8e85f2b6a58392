"""Runs the benchmarks in float64, and prints a Markdown table for each."""

import argparse
import importlib
import re
import sys
import time
from pathlib import Path

from .measuring import PAGE, Options, environment

PARTS = {
    "balls": "batches.balls",
    "walkers": "batches.walkers",
    "heyoka": "taylor.walkers",
    "first": "first_calls.beside_diffrax",
    "by_hand": "by_hand.batches",
    "rows": "steps.rows",
    "derivatives": "first_calls.derivatives",
    "second": "first_calls.second_start",
    "edges": "first_calls.edges",
    "guards": "many_guards.growth",
    "contact": "contact.beside_mjx",
    "toss": "contact.toss",
    "open": "contact.open_contacts",
    "tosses": "tosses.real",
    "pendulum": "pendulum.through_zeno",
    "relaxed": "pendulum.relaxed",
    "stepper": "pendulum.stepper",
    "accuracy": "pendulum.accuracy",
    "chosen": "steps.chosen",
    "monitor": "steps.monitor",
    "stiff": "steps.stiff",
    "switches": "switches.cost",
    "answers": "answers.past_zeno_and_sliding",
    "bifurcations": "bifurcations.beside_scipy",
    "control": "optimal_control.problems",
    "cart_pole": "optimal_control.cart_pole",
    "length": "scaling.length",
    "size": "scaling.size",
    "friction": "scaling.friction",
    "memory": "resources.memory",
    "devices": "resources.devices",
    "lockstep": "paths.off_the_cpu",
    "passes": "paths.passes",
}


def write(name: str, text: str) -> None:
    """Puts `text` between the page's markers for `name`."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    page, found = re.subn(
        f"{opening}.*?{closing}",
        lambda _: f"{opening}\n{text}\n{closing}",
        PAGE.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    if found != 1:
        raise ValueError(f"{PAGE} must hold {opening} and {closing} once.")
    PAGE.write_text(page, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--write", action="store_true", help="refresh docs/benchmarks.md")
    size.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the real tosses of a cube")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(PARTS):
        parser.error(f"there is no benchmark {', '.join(unknown)}; choose from {', '.join(PARTS)}")

    print(environment(), flush=True)
    if arguments.write:
        write("environment", environment())
    for name in arguments.names or PARTS:
        module, function = PARTS[name].split(".")
        start = time.perf_counter()
        try:
            part = getattr(importlib.import_module(f".{module}", __package__), function)
            text = part(Options(arguments.quick, arguments.write, arguments.data))
        except ModuleNotFoundError as error:
            print(f"\nSkipped {name}: it needs {error.name}, which `make bench` installs.")
            continue
        except FileNotFoundError as error:
            print(f"\nSkipped {name}: {error}")
            continue
        print(f"\n## {name}\n\n{text}", flush=True)
        print(f"({time.perf_counter() - start:.0f} s)", file=sys.stderr)
        if arguments.write:
            write(name, text)


if __name__ == "__main__":
    main()
