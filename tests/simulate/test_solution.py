"""The event log, and how a solution prints."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.smooth import decay

import hybrax as hx

# x rises at unit speed, and returns to 0 at p["top"], until the time p["stop"].
SAWTOOTH = hx.HybridSystem(
    {"rise": lambda t, x, u, p: 1.0},
    [
        hx.Edge("rise", "rise", lambda t, x, p: x[0] - p["top"], hx.Affine([[0]]), name="drop"),
        hx.Edge("rise", None, lambda t, x, p: t - p["stop"]),
    ],
)


def sawtooth(top, stop=9.0):
    return hx.simulate(SAWTOOTH, [0.0], t1=1.0, h=0.25, params={"top": top, "stop": stop})


def test_log_has_one_entry_a_firing_and_blanks_after():
    events = sawtooth(0.3).events
    assert events.count == 3
    assert_allclose(events.ts[:4], [0.3, 0.6, 0.9, np.inf], rtol=1e-14)
    assert_allclose(events.before[:4, 0], [0.3, 0.3, 0.3, 0], rtol=1e-14)
    assert not events.after.any()
    assert events.kinds[:4].tolist() == [hx.EventKind.JUMP] * 3 + [-1]
    assert events.edges[:4].tolist() == [0, 0, 0, -1]


def test_a_terminal_edge_is_ok_and_fills_the_later_rows():
    sol = sawtooth(0.3, stop=0.4)
    assert sol.ok and sol.result == hx.Result.TERMINATED
    assert_allclose(sol.ts, [0, 0.25, 0.4, 0.4, 0.4], rtol=1e-14)
    assert_allclose(sol.xs[:, 0], [0, 0.25, 0.1, 0.1, 0.1], rtol=1e-13)
    assert sol.edge_names[sol.stats.edge] == "rise->end"


def test_a_full_log_changes_nothing_and_says_so():
    sol = sawtooth(0.003)
    assert sol.ok and sol.events.count == 333 > len(sol.events.ts)
    assert_allclose(sol.xs[-1], [0.001], atol=1e-12)
    lines = repr(sol).splitlines()
    assert len(lines) < 40
    assert f"{333 - len(sol.events.ts)} more did not fit the log" in lines[-1]


def test_prints_a_summary_and_a_table():
    assert repr(sawtooth(0.3, stop=0.4)).splitlines() == [
        "Solution: Ended by edge 'rise->end' at t = 0.4.",
        "  1 step, 5 saved, 2 events",
        "  last saved: t = 0.4, mode 'rise', x = [0.1]",
        "  event  t                 kind     edge",
        "      0  0.3               jump     drop",
        "      1  0.4               jump     rise->end",
    ]


def test_prints_as_a_batch_a_member_and_a_tree_of_shapes():
    sols = [sawtooth(0.3), sawtooth(0.4)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *sols)
    assert repr(batch) == "Solution: a batch of shape (2,). All runs are ok."
    assert repr(jax.tree.map(lambda leaf: np.asarray(leaf)[1], batch)) == repr(sols[1])
    assert "xs=" in repr(jax.tree.map(jnp.shape, batch))


def test_prints_under_jit():
    texts = []
    jax.eval_shape(lambda x0: texts.append(repr(decay(x0, h=0.1))), np.ones(1))
    assert "xs=f64[1,1]" in texts[0]


@pytest.mark.parametrize("result", list(hx.Result))
def test_every_result_has_its_own_message(result):
    sol = sawtooth(0.3, stop=0.4)
    others = [dataclasses.replace(sol, result=jnp.int32(code)) for code in hx.Result]
    assert [other.message for other in others].count(others[result].message) == 1
    assert others[result].ok == (result.name in ("SUCCESS", "TERMINATED"))
