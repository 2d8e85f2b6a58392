"""An output of 10⁹ rows is refused before anything of that size is made or read."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybrax as hx
from hybrax._simulate import arguments

ROWS = 10**9
DECAY = hx.HybridSystem({"decay": lambda t, x, u, p: -x})
SAVES = {
    "view": np.broadcast_to(0.5, ROWS),
    "integer view": np.broadcast_to(np.int8(1), ROWS),
    "range": range(ROWS),
    "endless range": range(10**30),
    "nested range": [range(ROWS)],
}
TOOLS = {
    "simulate": lambda **run: hx.simulate(DECAY, [1.0], t1=1.0, **run),
    "sweep": lambda **run: hx.sweep(DECAY, [1.0], t1=1.0, eps=None, h=[0.1], **run),
    "sensitivity": lambda **run: hx.sensitivity(DECAY, [1.0], t1=1.0, **run),
    "example": lambda **run: hx.models.bouncing_ball().simulate(**run),
}


@pytest.fixture(autouse=True)
def nothing_large_is_made(monkeypatch):
    # The refusal must not depend on how much memory the machine has.
    monkeypatch.setattr(arguments, "memory_limit", lambda: 2**50)
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("save", SAVES)
def test_times(tool, save):
    with pytest.raises(ValueError, match="save asks for 1,000,000,000.* rows"):
        TOOLS[tool](save=SAVES[save])


def test_traced_times():
    with pytest.raises(ValueError, match="save asks for 1,000,000,000 rows"):
        jax.jit(lambda: TOOLS["simulate"](save=jnp.linspace(0, 1, ROWS)))()


@pytest.mark.parametrize(
    ("run", "message"),
    [
        ({"save": ROWS}, "not the number 1000000000"),
        ({"steps": ROWS}, "steps must be between"),
        ({"h": 1e-9}, "takes 1e.09 steps"),
        ({"h": 1e-9, "rtol": 1e-6}, "takes 1e.09 steps"),
    ],
)
def test_a_count_or_a_grid(run, message):
    with pytest.raises(ValueError, match=message):
        TOOLS["simulate"](**run)


def test_fewer_times_that_do_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(arguments, "memory_limit", lambda: 2**30)
    with pytest.raises(ValueError, match="trajectory needs at least 4.5 GiB"):
        TOOLS["simulate"](save=np.broadcast_to(0.5, 10**8))
