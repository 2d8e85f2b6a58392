"""What it costs to choose steps, to watch fixed ones, and to take implicit ones."""

import functools
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import hybrax as hx

from . import precision, problems
from .measuring import Options, duration, speed, table, timed
from .peers import rising
from .pendulum import by_hand

BATCH = 64


def _rolling() -> tuple[Any, ...]:
    """A ball that gains a tenth of each impact's speed sideways."""

    def reset(t: Any, x: Any, p: Any) -> Any:
        return jnp.array([0.0, -0.5 * x[1], x[2], x[3] - 0.1 * x[1]])

    edge = hx.Edge("air", "air", problems.ground, reset)
    system = hx.HybridSystem({"air": lambda t, x, u, p: jnp.array([x[1], -1.0, x[3], 0.0])}, [edge])
    return system, np.array([1.0, 0, 0, 0]), None, 6.0


def chosen(options: Options) -> str:
    """The best tolerance beside the best fixed step."""
    pendulum, walker = hx.models.double_pendulum(), problems.WALKER
    starts = walker.starts(2)
    # The floor's impulse by time t is v + t, and a fifteenth of it acts sideways.
    rolled = np.array([0, 0, (6.0**2 / 2 - 1) / 15, 6.0 / 15])
    cases = {
        "Ball through Zeno": (*_rolling(), rolled, 1e-8),
        "Pendulum through Zeno": (
            pendulum.system,
            pendulum.x0,
            pendulum.params,
            10.0,
            by_hand(pendulum.x0, 3e-14, 1e-6),
            1e-8,
        ),
        "Compass gait": (
            walker.system,
            starts[0],
            None,
            walker.t1,
            walker.reference(starts)[0][0],
            1e-7,
        ),
    }
    rows = []
    for name, (system, x0, params, t1, exact, target) in cases.items():
        call = functools.partial(
            hx.simulate, system, t1=t1, params=params, save="final", throw=False
        )

        @functools.partial(jax.jit, static_argnums=(0, 1))
        def ends(method: str, fixed: bool, number: Any, xs: Any, call: Any = None) -> Any:
            run = {"h": number, "steps": 10**4} if fixed else {"rtol": number}
            return jax.vmap(lambda x: call(x, integrator=getattr(hx, method)(), **run).xs[0])(xs)

        xs, partial, best = (
            np.tile(x0, (BATCH, 1)),
            jax.tree_util.Partial(lambda *a, call=call, **k: call(*a, **k)),
            [],
        )
        methods = ("Heun", "Tsit5") if name.startswith("Ball") else ("Dopri8",)
        for fixed, numbers in (
            (True, [t1 / n for n in precision.step_counts(1, 4096)]),
            (False, precision.tolerances(3, 13)),
        ):
            ladders = [
                precision.climb(
                    lambda s, f=fixed, xs=xs, p=partial, ends=ends: ends(s[0], f, s[1], xs, p),
                    [(m, n) for n in numbers],
                    exact,
                    target,
                    1,
                )
                for m in methods
                if fixed or m != "Heun"
            ]
            best.append(precision.cheapest(ladders, target))
        a, b = best
        count = round(t1 / a.setting[1])
        settings = f"{count} step{'s' * (count > 1)}", f"rtol {b.setting[1]:.0e}"
        cells = [
            f"{point.setting[0]}, {setting}: {duration(point.seconds)}, error {point.error:.0e}"
            for point, setting in zip(best, settings, strict=True)
        ]
        rows.append([name, *cells, f"{b.seconds / a.seconds:.2f}×"])
    return table(["Run", "Fixed", "Chosen", "Cost of choosing"], rows)


def monitor(options: Options) -> str:
    """Fixed steps with their estimate of the error, and without."""
    from hybrax._solvers.monitor import Monitor

    rows = []
    for name in ("bouncing_ball", "double_pendulum", "compass_gait"):

        def build(name: str = name) -> Any:
            example = getattr(hx.models, name)()
            # New functions, so that nothing compiled is shared.
            fields = {k: functools.partial(f) for k, f in example.system.modes.items()}
            run = {
                "system": hx.HybridSystem(fields, example.system.edges),
                "t1": 3.0,
                "steps": 10**5,
            }
            call = jax.jit(lambda x0: example.simulate(x0=x0, save="final", throw=False, **run))
            call(example.x0)
            return functools.partial(call, example.x0)

        watched = build()
        with mock.patch.object(Monitor, "after", lambda self, *args: self):
            blind = build()
        a, b = np.min([[timed(f, seconds=0.2).warm for f in (watched, blind)] for _ in range(3)], 0)
        rows.append(
            [name.replace("_", " ").capitalize(), duration(a), duration(b), f"{a / b:.2f}×"]
        )
    return table(["100,000 steps", "With", "Without", "Cost"], rows)


GAIN, T1, TARGET = 1000 / 1e-4, 0.1, 1e-7


def _gap(t: Any, v: Any, xp: Any = jnp) -> Any:
    return 10 * xp.sin(100 * np.pi * t) - v[0]


def _scipy(tolerance: float) -> np.ndarray:
    from scipy.integrate import solve_ivp

    t, v, on = 0.0, np.zeros(1), 1
    while t < T1:
        arc = solve_ivp(
            lambda t, v, on=on: on * GAIN * _gap(t, v, np) - 10 * v,
            (t, T1),
            v,
            "Radau",
            jac=[[-on * GAIN - 10]],
            rtol=tolerance,
            atol=tolerance,
            max_step=1e-3,
            events=rising(
                lambda s, v, on=on, t=t: (1 - 2 * on) * _gap(s, v, np) if s > t + 1e-4 else -1.0
            ),
        )
        t, v, on = arc.t[-1], arc.y[:, -1], 1 - on
    return v


@jax.jit
def _diffrax(tolerance: Any) -> Any:
    import diffrax
    import optimistix

    def arc(state: Any, on: Any) -> Any:
        def guard(t: Any, y: Any, args: Any, **_: Any) -> Any:
            return jnp.where(t > state[0] + 1e-4, (1 - 2 * on) * _gap(t, y), -1.0)

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, v, _: on * GAIN * _gap(t, v) - 10 * v),
            diffrax.Kvaerno5(),
            state[0],
            T1,
            None,
            state[1],
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance, dtmax=1e-3),
            event=diffrax.Event(guard, optimistix.Newton(1e-12, 1e-12), direction=True),
            max_steps=10**5,
            throw=False,
        )
        return (solution.ts[-1], solution.ys[-1]), None

    return jax.lax.scan(arc, (jnp.zeros(()), jnp.zeros(1)), 1.0 - jnp.arange(10) % 2)[0][1]


def stiff(options: Options) -> str:
    """A rectifier, beside the implicit methods of Diffrax and SciPy."""

    def rectifier(t: Any, v: Any, u: Any, p: Any) -> Any:
        return GAIN * jnp.maximum(_gap(t, v), 0) - 10 * v

    @jax.jit
    def ours(tolerance: Any) -> Any:
        run = {"rtol": tolerance, "atol": tolerance, "integrator": hx.Kvaerno5(), "save": "final"}
        return hx.simulate(rectifier, [0.0], t1=T1, **run).xs[0]

    exact, solvers = _scipy(1e-12), {"hybrax": ours, "Diffrax": _diffrax, "SciPy": _scipy}
    best = {
        name: precision.cheapest(
            [precision.climb(run, precision.tolerances(3, 12), exact, TARGET, 1)], TARGET
        )
        for name, run in solvers.items()
    }
    rows = [
        [
            name,
            f"{p.setting:.0e}",
            duration(p.seconds),
            f"{p.error:.0e}",
            speed(p.seconds, best["hybrax"].seconds) * (name != "hybrax"),
        ]
        for name, p in best.items()
    ]
    return table(["Solver", "Tolerance", "Time", "Error", "Speed of hybrax"], rows)


def rows(options: Options) -> str:
    """The default rows of 64 compass gaits, beside their final states alone."""
    system, starts, lines = problems.WALKER.system, problems.WALKER.starts(64), []

    def states(save: str) -> Any:
        return jax.vmap(lambda x0: hx.simulate(system, x0, t1=problems.WALKER.t1, save=save).xs)

    ways = {"Under `jit`": jax.jit} | ({} if options.quick else {"`vmap` alone": lambda f: f})
    for name, wrap in ways.items():
        every, final = (timed(wrap(states(save)), starts).warm for save in ("steps", "final"))
        lines.append([name, duration(every), duration(final), f"{every / final:.1f}×"])
    return table(["", "1001 rows", "The final state", "Cost"], lines)
