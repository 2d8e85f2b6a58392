"""Changes to a problem, or to the way it is called, that must not change its answer.

The relations are applied to three models: a ball that passes its Zeno time, a block that sticks and
slips, and a thermostat. The run is mapped back to the plain problem and judged by that problem's
oracle. So both sides of a relation are held to the truth, and cannot agree on a wrong answer.

Units, the clock and the idle state are numbers in `params`, so most relations share a compilation.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import hybrax as hx

from ..judging import Status, as_arrays, forward, judge, reverse
from ..oracles import arcs, filippov
from ..references import generator_of, reference
from ..registry import family


class Base(NamedTuple):
    """A model to which the relations are applied.

    Attributes:
        system: It reads the member's inputs as its parameters.
        draw: Makes those inputs, among them "x0" and "t1".
        oracle: The true state at "t1".
        horizons: The range of the factor by which a far horizon is longer, in powers of ten. It is
            limited by the cost of a model that never comes to rest, or of members that stall.
        left_out: Relations that do not apply, or that cost a long compilation and are applied to
            the other two models.
    """

    name: str
    system: hx.HybridSystem
    draw: Callable
    oracle: Callable
    horizons: tuple[float, float]
    left_out: tuple[str, ...] = ()


def _bounce(t, x, p):
    return x.at[1].multiply(-p["c"])


def _draw_ball(rng):
    g, c, height = rng.uniform(1, 10), rng.uniform(0.2, 0.9), rng.uniform(0.5, 2)
    speed = np.sqrt(2 * g * height)
    return {
        "x0": np.array([height, speed * rng.uniform(-1, 1), 0]),
        "g": g,
        "c": c,
        "ceiling": height * rng.uniform(1.05, 1.5),
        "t1": speed / g * (1 + c) / (1 - c) * rng.uniform(0.2, 1.8),  # About half end at rest.
    }


BALL = Base(
    "ball",
    hx.HybridSystem(
        {"air": lambda t, x, u, p: jnp.array([x[1], -p["g"], x[0]])},
        [
            hx.Edge("air", "air", lambda t, x, p: -x[0], _bounce, name="floor"),
            hx.Edge("air", "air", lambda t, x, p: x[0] - p["ceiling"], _bounce, name="ceiling"),
        ],
    ),
    _draw_ball,
    arcs.ball,
    horizons=(2, 6),
    left_out=("reverse", "ensemble"),
)


def _block(t, x, u, p):
    push = p["force"] * jnp.sin(p["frequency"] * t) - p["friction"] * jnp.sign(x[1])
    return jnp.array([x[1], push - p["stiffness"] * x[0] - p["damping"] * x[1]])


def _draw_block(rng):
    return {
        "x0": rng.uniform(-1, 1, 2),
        "stiffness": rng.uniform(0.5, 2),
        "damping": rng.uniform(0, 0.3),
        "force": rng.uniform(0.8, 1.2),
        "frequency": rng.uniform(0.4, 1.2),
        "friction": rng.uniform(0.4, 0.7),
        "t1": rng.uniform(6, 12),
    }


BLOCK = Base(
    "block",
    hx.HybridSystem({"flow": _block}),
    _draw_block,
    filippov.block,
    horizons=(1, 2),
    left_out=("permuted", "clip", "jit", "vmap"),
)


def _draw_thermostat(rng):
    rate = 10 ** rng.uniform(-1, 1)
    return {
        "x0": rng.uniform(0.8, 1.2, 1),
        "rate": rate,
        "low": rng.uniform(0.3, 0.7),
        "high": rng.uniform(1.3, 1.7),
        "source": rng.uniform(2.5, 3.5),
        "t1": rng.uniform(2, 8) / rate,
    }


THERMOSTAT = Base(
    "thermostat",
    hx.HybridSystem(
        {
            "off": lambda t, x, u, p: -p["rate"] * x,
            "on": lambda t, x, u, p: p["rate"] * (p["source"] - x),
        },
        [
            hx.Edge("off", "on", lambda t, x, p: p["low"] - x[0]),
            hx.Edge("on", "off", lambda t, x, p: x[0] - p["high"]),
        ],
    ),
    _draw_thermostat,
    arcs.thermostat,
    horizons=(1, 3),
)


class View(NamedTuple):
    """How a problem is put to hybrax. The defaults leave it as it is.

    The state is (units · x, idle), where `idle` never changes, and the time is shift + clock · t.
    The run goes on to `horizon` times the time at which it is read.
    """

    units: np.ndarray | float = 1.0
    idle: float = 0.0
    clock: float = 1.0
    shift: float = 0.0
    horizon: float = 1.0


PLAIN = View()
CLIP = 1e6  # No state of any member comes near it.


@functools.cache
def viewed(name: str, *, permuted=False, clipped=False) -> hx.HybridSystem:
    """The system of a base in the coordinates of a `View`. Its parameters are (inputs, view)."""

    def plain(t, z, view):
        return (t - view.shift) / view.clock, z[:-1] / view.units

    def field(f):
        def rate(t, z, u, params):
            p, view = params
            t, x = plain(t, z, view)
            dx = f(t, jnp.clip(x, -CLIP, CLIP) if clipped else x, u, p)
            return jnp.append(dx * view.units / view.clock, jnp.zeros_like(z[-1]))

        return rate

    def edge(e):
        def guard(t, z, params):
            return e.guard(*plain(t, z, params[1]), params[0])

        def reset(t, z, params):
            return z.at[:-1].set(e.reset(*plain(t, z, params[1]), params[0]) * params[1].units)

        return hx.Edge(e.source, e.target, guard, reset if e.reset else None, name=e.name)

    system = BASES[name].system
    edges = [edge(e) for e in system.edges]
    modes = {mode: field(f) for mode, f in system.modes.items()}
    return hx.HybridSystem(modes, edges[::-1] if permuted else edges)


def _as_arrays(view: View, x0) -> View:
    view = view._replace(units=np.broadcast_to(view.units, x0.shape))
    return View(*(np.asarray(number, x0.dtype) for number in view))


def segment(system, p, view=PLAIN, *, start=None, shares=(0.0, 1.0), **options):
    """Runs between two shares of p["t1"], from `start`, a state and a mode, or from p["x0"]."""
    x0, mode = start or (p["x0"], np.int32(0))
    view = _as_arrays(view, x0)
    t0, end = (view.shift + view.clock * p["t1"] * share for share in shares)
    sol = hx.simulate(
        system,
        jnp.append(x0 * view.units, view.idle),
        t0=t0,
        t1=end * view.horizon,
        mode=jnp.asarray(mode, "int32"),
        params=(p, view),
        save=end[None],
        throw=False,
        **options,
    )
    return sol.xs[0, :-1] / view.units, sol


def whole(system, p, view=PLAIN, **options):
    x, sol = segment(system, p, view, **options)
    return x, Status.of(sol)


def split(system, p, share):
    """Stops at this share of the time, and starts again from the state and the mode."""
    x, first = segment(system, p, shares=(0.0, share))
    x, second = segment(system, p, start=(x, first.modes[0]), shares=(share, 1.0))
    doubts = jax.tree.map(jnp.minimum, first.stats.doubts, second.stats.doubts)
    result = jnp.where(first.ok, second.result, first.result)
    return x, Status(first.ok & second.ok, result, doubts)


# No member turns or decays by more than 20 radians or e-folds. RK4's relative error over so many
# steps is then about 20 (20 / STEPS)⁴ / 120, which is under the default rtol.
STEPS = 2000


@functools.partial(jax.jit, static_argnums=0)
def stepped(name, p):
    stepper = hx.stepper(BASES[name].system, h=p["t1"] / STEPS, params=p)
    last, _ = jax.lax.scan(
        lambda state, _: (stepper.step(state), None), stepper.init(p["x0"]), length=STEPS
    )
    ok = last.result == int(hx.Result.SUCCESS)
    return last.x, Status(ok, last.result, getattr(last, "doubts", {}))


BATCH = 17  # Batches of 16 or more are run in another way than small ones.


def _vmap(function, batch):
    return jax.vmap(function)(batch)


def in_batch(mapping, base, inputs):
    """The run of `inputs` at a random place among other members, under `mapping`."""
    rng = generator_of(inputs)
    others = [base.draw(rng) for _ in range(BATCH)]
    others = as_arrays({name: [other[name] for other in others] for name in inputs})
    place = rng.integers(BATCH)

    def run(p):
        batch = {name: others[name].at[place].set(p[name]) for name in p}
        results = mapping(functools.partial(whole, viewed(base.name)), batch)
        return jax.tree.map(lambda leaf: leaf[place], results)

    return run


_REFERENCES = {}


def _reference(base, inputs, dtype):
    """The relations of a model have the same members, so each is solved once."""
    key = (base.name, dtype, *(np.asarray(value).tobytes() for value in inputs.values()))
    if key not in _REFERENCES:
        _REFERENCES[key] = reference(base.oracle, inputs, dtype=dtype)
    return _REFERENCES[key]


def relation(base, name, run_of, more=None, *, dtype="float64", differentiate=forward, **options):
    """Adds a trial.

    Args:
        run_of: A function of the base's inputs and the further ones, which returns a `Run`.
        more: A function of a generator and the base's inputs, which draws further inputs or
            replaces some.
        options: Further arguments of `registry.family`.
    """
    own = tuple(base.draw(np.random.default_rng(0)))

    def draw(rng):
        inputs = base.draw(rng)
        return inputs | (more(rng, inputs) if more else {})

    def judged(drawn):
        inputs = {key: drawn[key] for key in own}
        run = run_of(inputs, **{key: drawn[key] for key in drawn if key not in own})
        truth = _reference(base, inputs, dtype)
        return judge(run, inputs, truth, dtype=dtype, differentiate=differentiate)

    options = {"small": 15, "full": 100} | options
    family(f"{base.name}/{name}", draw, judged, stream=base.name, **options)


def _units(rng, p):
    return {"units": 10 ** rng.uniform(-9, 9, len(p["x0"]))}


def _large_idle(rng, p):
    return {"idle": 10 ** rng.uniform(3, 7)}


def _clock(rng, p):
    return {"clock": 10 ** rng.uniform(-9, 9)}


def _shift(rng, p):
    # Times of 1e6 durations are rounded by 1e-10 of one, which is a hundredth of rtol.
    return {"shift": p["t1"] * rng.choice([-1, 1]) * 10 ** rng.uniform(1, 6)}


def _at_rest(rng, p):
    return {"x0": p["x0"] * (np.arange(len(p["x0"])) == 0)}


def _at_origin(rng, p):
    return {"x0": 0 * p["x0"]}


FAR_BALL = {"x0": np.array([1.0, 0, 0]), "g": 1.0, "c": 0.8, "ceiling": 2.0, "t1": 7.5}
FAR_BALL["horizon"] = 1e7 / 7.5
# In float32, a step over its whole second flight only just fails the tolerance.
MARGINAL_BALL = {"x0": np.array([1.9602893867099818, -2.1383875022453336, 0]), "t1": 15.86511788815}
MARGINAL_BALL |= {"g": 9.172795336691802, "c": 0.8766630075231292, "ceiling": 2.80785882550827}


def _add_relations(base):
    add, system = functools.partial(relation, base), viewed(base.name)

    def seen(inputs, **view):
        return lambda p: whole(system, p, View(**view))

    def always(run):
        return lambda inputs: run

    def rewritten(**how):
        return always(lambda p: whole(viewed(base.name, **how), p))

    def splitting(inputs, share):
        return lambda p: split(system, p, share)

    add("plain", seen)
    add("units", seen, _units)
    add("huge-idle", seen, lambda rng, p: {"idle": 10 ** rng.uniform(4, 20)})
    add("clock", seen, _clock)
    add("shift", seen, _shift)
    add(
        "horizon",
        seen,
        lambda rng, p: {"horizon": 10 ** rng.uniform(*base.horizons)},
        first=FAR_BALL if base is BALL else None,
    )
    # So early that the ball is still in flight. A start at rest on the floor has its own trial.
    latest = 0.35 if base is BALL else 0.95
    add("split", splitting, lambda rng, p: {"share": rng.uniform(0.05, latest)})
    if base is not THERMOSTAT:
        add("at-rest", seen, _at_rest)
    add("origin", seen, _at_origin)

    def compiling(name, *args, small=15, **options):
        if name not in base.left_out:
            add(name, *args, small=small * (base is THERMOSTAT), **options)

    # Each of these is compiled by itself. That takes seconds for the thermostat, and half a minute
    # for a model that rests or sticks, so the small size has only some of the thermostat's.
    compiling("float32", seen, dtype="float32", first=MARGINAL_BALL if base is BALL else None)
    compiling("float32-idle", seen, _large_idle, dtype="float32")
    compiling("permuted", rewritten(permuted=True))
    compiling("clip", rewritten(clipped=True), small=0)
    compiling("jit", always(jax.jit(functools.partial(whole, system))), differentiate=reverse)
    compiling(
        "reverse",
        always(lambda p: whole(system, p, adjoint="reverse")),
        differentiate=reverse,
        small=0,
    )
    compiling("stepper", always(functools.partial(stepped, base.name)))
    compiling("vmap", functools.partial(in_batch, _vmap, base), full=50)
    compiling("ensemble", functools.partial(in_batch, hx.ensemble, base), small=0, full=20)


BASES = {base.name: base for base in (BALL, BLOCK, THERMOSTAT)}
for _base in BASES.values():
    _add_relations(_base)
