"""Starts the slowest test files first, so that the workers finish together.

`pytest --save-durations` records the seconds that each file takes. A file without a record goes
first. The records only set the order, so they may be rough or stale.
"""

import collections
import json
import math
from pathlib import Path

RECORDS = Path(__file__).with_name("durations.json")
_seconds = collections.Counter()


def _file(nodeid):
    return nodeid.partition("::")[0]


def _recorded():
    return json.loads(RECORDS.read_text(encoding="utf-8")) if RECORDS.exists() else {}


def pytest_addoption(parser):
    parser.addoption("--save-durations", action="store_true", help="record each file's duration")


def pytest_collection_modifyitems(items):
    recorded = _recorded()
    items.sort(key=lambda item: -recorded.get(_file(item.nodeid), math.inf))


def pytest_runtest_logreport(report):
    _seconds[_file(report.nodeid)] += report.duration


def pytest_sessionfinish(session):
    config = session.config
    if config.getoption("--save-durations") and not hasattr(config, "workerinput"):
        records = _recorded() | {file: round(seconds) for file, seconds in _seconds.items()}
        kept = {file: records[file] for file in records if (config.rootpath / file).exists()}
        RECORDS.write_text(json.dumps(kept, indent=2, sort_keys=True) + "\n", encoding="utf-8")
