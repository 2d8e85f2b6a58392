"""The tools need no step."""

import jax.numpy as jnp
import numpy as np
import pytest
from support.runs import close

import hybrax as hx
from hybrax.__main__ import main


@pytest.mark.slow
def test_the_gait():
    walker = hx.models.compass_gait()
    gait = hx.periodic_orbit(walker.system, walker.x0, period=0.7, params=walker.params)
    assert gait.ok and gait.stable, gait.message
    close(gait.period, 0.7344606213, 1e-8)
    close(gait.spectral_radius, abs(-0.2022161 + 0.5434150j), 1e-6)
    run = {"parameter": "gamma", "to": 0.08, "period": 0.7, "params": walker.params}
    (doubling,) = hx.continuation(walker.system, gait.x0, **run).bifurcations
    close(np.degrees(doubling.value), 4.39090, 1e-5)


@pytest.mark.slow
def test_a_stiff_optimisation():
    lagged = hx.HybridSystem({"a": lambda t, x, u, p: jnp.array([x[1], 1e6 * (u[0] - x[1])])})
    best = hx.optimize(
        lagged,
        [0.0, 0.0],
        t1=1.0,
        controls=np.zeros((2, 1)),
        integrator=hx.Kvaerno5(),
        rtol=1e-8,
        running_cost=lambda t, x, u, p: u[0] ** 2,
        terminal_cost=lambda x, p: (x[0] - 1) ** 2,
    )
    assert best.ok, best.message
    close(best.cost, 0.5, 1e-5)


def test_sensitivity_and_the_command_line(tmp_path, capsys):
    path = tmp_path / "model.py"
    path.write_text(
        'import hybrax as hx\nfast = hx.HybridSystem({"a": lambda t, x, u, p: 1e4 * (1 - x)})'
    )
    call = [f"{path}:fast", "--x0", "0", "--t1", "0.01"]
    assert main([*call, "--integrator", "kvaerno5", "--rtol", "1e-6"]) == 0
    assert "x = [1]" in capsys.readouterr().out.replace("0.9999999999", "1")
    assert main([*call, "--h", "0.001"]) == 0
    assert "warning: The step is unstable" in capsys.readouterr().err
    decay = hx.HybridSystem({"a": lambda t, x, u, p: -x})
    close(hx.sensitivity(decay, [1.0], t1=1.0)[:, 0, 0], np.exp(-np.linspace(0, 1, 1001)), 1e-8)
