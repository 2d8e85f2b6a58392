"""The audit catches wrong decisions, which are planted here on purpose."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybrax as hx
from hybrax._limit import approach, event_iteration, execution, regular
from hybrax._limit.contact import flow

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def no_traces_are_shared():
    jax.clear_caches()
    yield
    jax.clear_caches()


def lifted_ball():
    """It rests on the floor until it is lifted off at t = 1."""
    floor = hx.Edge(
        "air", "air", lambda t, x, p: -x[0], lambda t, x, p: x.at[1].multiply(-0.5), name="floor"
    )
    return hx.HybridSystem({"air": lambda t, x, u, p: jnp.array([x[1], t - 1])}, [floor])


def ignoring(action, monkeypatch):
    """Makes the instant do nothing where it should take `action`."""
    decide = execution.decide

    def forgetful(model, state, flight):
        move = decide(model, state, flight)
        idle = move._replace(
            action=0 * move.action + event_iteration.DONE,
            active_set=state.active_set,
            iteration=move.iteration._replace(entering=jnp.int32(-1)),
            x=state.x,
        )
        wrong = (move.action == action) & (state.t > 0)
        return jax.tree.map(lambda a, b: jnp.where(wrong, a, b).astype(b.dtype), idle, move)

    monkeypatch.setattr(execution, "decide", forgetful)


@pytest.mark.ci
def test_a_contact_that_is_not_released_pulls(monkeypatch):
    ignoring(event_iteration.RELEASE, monkeypatch)
    with pytest.warns(hx.AccuracyWarning, match="From t = 1.* holds it on 'floor' is out of range"):
        hx.simulate(lifted_ball(), [0.0, 0.0], t1=2.0, save="final")


def test_a_guard_that_does_not_fire_is_passed(monkeypatch):
    ignoring(event_iteration.JUMP, monkeypatch)
    monkeypatch.setattr(execution, "has_regular_path", lambda *_: False)
    with pytest.warns(hx.AccuracyWarning, match="goes on beyond a switch in its code"):
        hx.simulate(lambda t, x, u, p: jnp.where(x < 1, 1.0, 2.0), 0.0, t1=2.0, save="final")


def test_a_guard_that_is_taken_for_reached_moves_the_state(monkeypatch):
    empty = hx.Edge("drain", None, lambda t, x, p: -x[0], name="empty")
    tank = hx.HybridSystem({"drain": lambda t, x, u, p: -jnp.sqrt(jnp.maximum(x, 0))}, [empty])
    monkeypatch.setattr(approach, "LEAST_ROUNDINGS", 1e16)
    with pytest.warns(hx.AccuracyWarning, match="moved a long way to reach 'empty'"):
        hx.simulate(tank, 1.0, t1=3.0, save="final")


def test_the_regular_path_hands_over_a_run_in_which_it_misses_a_guard(monkeypatch):
    sample_guards = regular.sample_guards

    def blind(*args):
        no = jnp.array(False)
        return sample_guards(*args)._replace(crossed=no, ending=no, doubtful=no)

    monkeypatch.setattr(regular, "sample_guards", blind)
    sol = hx.simulate(lifted_ball(), [1 / 3, 0.0], t0=-1.0, t1=0.0, save="final")
    # It falls by 1/3 = s² − s³/6 in the time s.
    roots = np.sort(np.roots([-1 / 6, 1, 0, -1 / 3]))
    np.testing.assert_allclose(sol.events.ts[0], roots[1] - 1, atol=1e-9)


def test_a_projection_that_moves_a_mechanism_far_is_told(monkeypatch):
    removal = flow.removal
    monkeypatch.setattr(flow, "removal", lambda *args: removal(*args) + jnp.array([0.1, 0]))
    point = hx.MechanicalSystem(
        lambda q, v, p: v @ v / 2 - q[1], [hx.Contact(lambda t, q, p: q[1])]
    )
    with pytest.warns(hx.AccuracyWarning, match="From t = 2.* a long way to keep its contacts"):
        hx.simulate(point, [0.0, 2, 1, 0], t1=3.0, save="final")
