"""Runs that share compilations: with only the end saved, t1 and h are traced."""

import equinox as eqx
import jax
import numpy as np

import hybrax as hx

JUMP, SLIDE, REST, RELEASE = (hx.EventKind[name] for name in ("JUMP", "SLIDE", "REST", "RELEASE"))


def final(system, x0, t1, h, params=None, **run):
    return hx.simulate(system, x0, t1=t1, h=h, params=params, save="final", throw=False, **run)


@eqx.filter_jit
def _differentiated(system, x0, params, t1, h):
    def run(x0, params):
        sol = final(system, x0, t1, h, params, steps=10**6)
        return (sol.xs[-1], sol.events.ts), sol

    return jax.jacfwd(run, (0, 1), has_aux=True)(x0, params)


class Derived:
    """A run, with the derivatives of its last state (dx) and its event times (dt)."""

    def __init__(self, system, x0, t1, h, params=None):
        numbers = jax.tree.map(np.float64, (np.asarray(x0), params, t1, h))
        (dx, dt), self.sol = _differentiated(system, *numbers)
        assert self.sol.ok, self.sol.message
        self.x = np.asarray(self.sol.xs[-1])
        (self.dx_dx0, self.dx_dp), (self.dt_dx0, self.dt_dp) = jax.tree.map(np.asarray, (dx, dt))
        self.ts, self.kinds = times(self.sol), kinds(self.sol)


def times(sol):
    return np.asarray(sol.events.ts)[: int(sol.events.count)]


def kinds(sol):
    return np.asarray(sol.events.kinds)[: int(sol.events.count)].tolist()


def close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def differences(function, x, delta=1e-6):
    """The Jacobian by central differences."""
    x = np.asarray(x, float)
    columns = [function(x + delta * e) - function(x - delta * e) for e in np.eye(len(x))]
    return np.stack(columns, -1) / (2 * delta)


def slope(hs, errors):
    return np.polyfit(np.log(hs), np.log(errors), 1)[0]
