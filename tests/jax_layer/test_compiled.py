"""The cache of compiled programs is never stale, and keeps no system alive."""

import collections
import dataclasses
import functools
import gc
import logging
import resource
import weakref
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest

import hybrax as hx
from hybrax._jax import compiled as cache
from hybrax._jax import memory
from hybrax._jax.compiled import compiled
from hybrax._jax.program import Program
from hybrax._simulate import arguments


class Slots:
    __slots__ = ("k",)


class Shared:
    k = 1.0


class Inherits(Shared):
    log = logging.getLogger(__name__)

    def method(self):
        return self.k


@dataclasses.dataclass
class Record:
    other: int = 0


class Module(eqx.Module):
    held: object = eqx.field(static=True)


def nested(depth, inner):
    return nested(depth - 1, SimpleNamespace(next=[inner])) if depth else inner


def innermost(outer):
    return innermost(outer.next[0]) if hasattr(outer, "next") else outer.k


def cases():
    """What is passed, how k is read from it, and whose attribute k is."""
    slots, record, plain, loop = Slots(), Record(), SimpleNamespace(), SimpleNamespace()
    loop.me = loop
    return {
        "slot": (slots, lambda p: p.k, slots),
        "class attribute": (Inherits(), lambda p: p.k, Shared),
        "class": (Inherits, lambda p: p.k, Shared),
        "method": (Inherits().method, lambda p: p(), Shared),
        "not a field": (record, lambda p: p.k, record),
        "deep": (nested(10, plain), innermost, plain),
        "cycle": (loop, lambda p: p.me.k, loop),
        "deque": (collections.deque([plain]), lambda p: p[0].k, plain),
        "partial": (functools.partial(getattr, slots), lambda p: p("k"), slots),
        "static field": (Module(slots), lambda p: p.held.k, slots),
    }


@pytest.mark.parametrize("case", cases())
def test_a_changed_attribute_is_seen_and_nothing_else_compiles(case):
    (passed, read, owner), traces = cases()[case], []
    scaled = compiled(lambda p, x: traces.append(1) or read(p) * x)
    for k in (1.0, 2.0, 2.0, 1.0):
        owner.k = k
        assert scaled(passed, 3.0) == 3 * k
    assert len(traces) == 2


def test_equal_values_share_a_program():
    @dataclasses.dataclass(frozen=True)
    class Frozen:
        k: float

    model, traces = Inherits(), []
    scaled = compiled(lambda p, method, x: traces.append(1) or p.k * x)
    assert [scaled(Frozen(k), model.method, 3.0) for k in (1.0, 1.0, 2.0)] == [3, 3, 6]
    assert len(traces) == 2


def test_the_least_recently_used_program_is_dropped(monkeypatch):
    monkeypatch.setattr(cache, "PROGRAMS_KEPT", 2)
    traces = []
    power = compiled(lambda n, x: traces.append(n) or x**n)
    assert [power(n, 2.0) for n in (1, 2, 1, 3, 1, 2)] == [2, 4, 2, 8, 2, 4]
    assert traces == [1, 2, 3, 2]


def constant_speed(speed, x0=(0.0,), **run):
    system = hx.HybridSystem({"m": lambda t, x, u, p: speed + 0 * x})
    run = {"t1": 1.0, "steps": 1, "integrator": hx.Euler()} | run
    return weakref.ref(system.fields[0]), hx.simulate(system, x0, **run)


@pytest.mark.slow
def test_a_system_that_is_gone_leaves_nothing_behind():
    def alive():
        gc.collect()
        programs = sum(type(value) is Program for value in gc.get_objects())
        return programs, len(jax.devices()[0].client.live_executables())

    counts = []
    for speed in (1.0, 2.0, 3.0):
        field, solution = constant_speed(speed)
        assert np.asarray(solution.xs)[-1, 0] == speed and field() is None
        counts.append(alive())
    assert np.all(np.array(counts[2]) <= counts[1])


def test_the_limits_of_the_process_refuse_a_run(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2**30, 2**30))
    with pytest.raises(
        ValueError, match="needs at least 1.8 GiB, but this process may use 1.0 GiB"
    ):
        constant_speed(1.0, np.ones(10), steps=10**7)


def test_the_limit_of_a_container_is_read(monkeypatch, tmp_path):
    (tmp_path / "none").write_text("max\n")
    (tmp_path / "some").write_text("1000\n")
    monkeypatch.setattr(memory, "CGROUP_LIMITS", [tmp_path / n for n in ("none", "some", "absent")])
    assert memory._installed.__wrapped__() == 1000


def test_a_failed_allocation_raises(monkeypatch):
    monkeypatch.setattr(arguments, "memory_limit", lambda: np.inf)
    # 800 TB, which is more than a process can address.
    with pytest.raises(Exception, match="RESOURCE_EXHAUSTED|Out of memory"):
        constant_speed(1.0, np.ones(10**6), steps=10**8)
