"""A point and a cube that are thrown, beside MJX, which steps in time with soft contact."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from mujoco import mjx

import hybrax as hx

from .measuring import Options, duration, in_turns, one_core, speed, table, timed

G, SPEED, FRICTION, T1 = 9.81, 5.0, 0.3, 2.0
CASES = {"Sliding": 0.0, "Bouncing": 1.0}  # The height that it starts from.
RESTITUTION = 0.5
SCENE = """
<mujoco>
  <option timestep="{h}" cone="elliptic" iterations="4" ls_iterations="6"/>
  <default><geom solref="{time} {damping}" solimp="0.99 0.99 0.001"/></default>
  <worldbody>
    <geom type="plane" size="9 9 1" pos="0 0 -0.1"/>
    <body>
      <joint type="slide" axis="1 0 0"/><joint type="slide" axis="0 0 1"/>
      <geom type="sphere" size="0.1" mass="1"/>
    </body>
  </worldbody>
</mujoco>
"""

FLOOR = hx.Contact(
    lambda t, q, p: q[1],
    slip=lambda t, q, v, p: v[0],
    restitution=RESTITUTION,
    friction=lambda p: p,
)
POINT = hx.MechanicalSystem(lambda q, v, p: v @ v / 2 - G * q[1], [FLOOR])


def _exact(friction: Any, height: float) -> Any:
    """Where it stops. The bounces are over by then, and so the restitution drops out."""
    return SPEED**2 / (2 * friction * G) + friction * height


def _ours(friction: Any, height: Any) -> Any:
    x0 = jnp.array([0, height, SPEED, 0])
    return hx.simulate(POINT, x0, t1=T1, params=friction, save="final").xs[-1, 0]


def _theirs(steps: int, bouncing: bool, friction: Any, height: Any) -> Any:
    # The stiffest contact that MuJoCo allows for the step, damped for the restitution.
    h, log = T1 / steps, np.log(RESTITUTION)
    damping = -log / np.hypot(np.pi, log) if bouncing else 1.0
    scene = SCENE.format(h=h, time=2 * h / damping, damping=damping)
    model = mjx.put_model(mujoco.MjModel.from_xml_string(scene))
    model = model.replace(geom_friction=model.geom_friction.at[:, 0].set(friction))
    data = mjx.make_data(model).replace(qpos=jnp.array([0, height]), qvel=jnp.array([SPEED, 0]))
    return jax.lax.fori_loop(0, steps, lambda _, data: mjx.step(model, data), data).qpos[0]


def _measured(function: Any, height: float) -> tuple[float, str, str]:
    """The time of the stop and its derivative in μ together, and their errors."""

    def both(function: Any, height: Any) -> Any:
        return jnp.array(jax.jvp(lambda mu: function(mu, height), (FRICTION,), (1.0,)))

    timing = timed(jax.jit(functools.partial(both, function)), height, seconds=0.2)
    value, slope = np.abs(timing.result - both(_exact, height))
    return timing.warm, f"{value:.0e}", f"{slope:.0e}"


def beside_mjx(options: Options) -> str:
    """MJX gets as many steps as take it hybrax's time, and then a hundred times as many."""
    rows = []
    for name, height in CASES.items():
        seconds, *errors = _measured(_ours, height)
        rows.append([name, "hybrax", duration(seconds), *errors])
        per_step = _measured(functools.partial(_theirs, 200, height > 0), height)[0] / 200
        for factor in [1] if options.quick else [1, 100]:
            steps = max(round(factor * seconds / per_step), 2)
            theirs, *errors = _measured(functools.partial(_theirs, steps, height > 0), height)
            rows.append(["", f"MJX, {steps} steps", duration(theirs), *errors])
    return table(["", "Solver", "Time", "Error of the stop", "Error of its derivative in μ"], rows)


# The cube of the real tosses, with plastic impacts, since MuJoCo's default contact does not bounce.
CUBE = hx.models.die(edge=0.1048, restitution=0.0, friction=0.18)
TOSS_TIME, DEFAULT_STEP = 1.0, 0.002
CUBE_SCENE = """
<mujoco>
  <option timestep="{h}" cone="elliptic" iterations="4" ls_iterations="6"/>
  <default><geom solref="{time} 1"/></default>
  <worldbody>
    <geom type="plane" size="9 9 1"/>
    <body><freejoint/><geom type="box" size="0.0524 0.0524 0.0524"/></body>
  </worldbody>
</mujoco>
"""


def _our_toss(friction: Any, rtol: float | None = None) -> Any:
    run = {"params": CUBE.params | {"friction": friction}, "t1": TOSS_TIME, "rtol": rtol}
    return hx.simulate(CUBE.system, CUBE.x0, save="final", **run).xs[-1, 0]


def _their_toss(h: float) -> Callable[[Any], Any]:
    """The contact's time scale is ten steps, as in the defaults."""
    scene = mujoco.MjModel.from_xml_string(CUBE_SCENE.format(h=h, time=10 * h))
    model, (qpos, qvel) = mjx.put_model(scene), jnp.split(CUBE.x0, [7])

    def toss(friction: Any) -> Any:
        own = model.replace(geom_friction=model.geom_friction.at[:, 0].set(friction))
        data = mjx.make_data(own).replace(qpos=qpos, qvel=qvel)
        return jax.lax.fori_loop(0, round(TOSS_TIME / h), lambda _, d: mjx.step(own, d), data).qpos[
            0
        ]

    return toss


def _toss_call(h: float | None, order: int) -> Callable[[], Any]:
    function = _our_toss if h is None else _their_toss(h)
    function = jax.jacfwd(function) if order else function
    return functools.partial(jax.jit(function), CUBE.params["friction"])


def toss(options: Options) -> str:
    """How far a cube goes, and the derivative of that in μ."""
    near = [_our_toss(CUBE.params["friction"] + 1e-5 * side, 1e-13) for side in (-1, 0, 1)]
    exact = near[1], (near[2] - near[0]) / 2e-5
    steps, rows = [None, DEFAULT_STEP, *[DEFAULT_STEP / 100] * (not options.quick)], []
    for order, name in enumerate(("The distance", "Its derivative in μ")):
        with one_core():
            ours, *theirs = in_turns(
                _toss_call, [(h, order) for h in steps], 0.1 if options.quick else 3
            )
        for h, timing in zip(steps, (ours, *theirs), strict=True):
            times = [duration(timing.first), duration(timing.warm)]
            ratios = (
                [speed(timing.first, ours.first), speed(timing.warm, ours.warm)] if h else ["", ""]
            )
            error = f"{abs(timing.result / exact[order] - 1):.0e}"
            rows.append(
                ["" if h else name, f"MJX, h = {h:g}" if h else "hybrax", *times, *ratios, error]
            )
    header = [
        "",
        "Solver",
        "First call",
        "Warm",
        "Speed of hybrax, first",
        "Warm",
        "Relative error",
    ]
    return table(header, rows)


def _sliding_box(count: int) -> Callable[[], Any]:
    """It is a polygon with `count` corners, of which the first two are on the floor."""
    angles = np.r_[-0.8, 0.8, np.linspace(1.2, 2 * np.pi - 1.2, count - 2)]
    corners = hx.Contact(
        lambda t, q, p: q[1] - jnp.cos(angles + q[2]),
        slip=lambda t, q, v, p: v[0] + v[2] * jnp.cos(angles + q[2]),
        friction=FRICTION,
    )
    box = hx.MechanicalSystem(lambda q, v, p: v @ v / 2 - G * q[1], [corners])
    x0 = np.array([0, np.cos(0.8), 0, SPEED, 0, 0])
    return lambda: hx.simulate(box, x0, t1=T1, save="final").xs


def open_contacts(options: Options) -> str:
    """How the time grows with the contacts that are not closed."""
    counts = [2, 16] if options.quick else [2, 16, 128, 1024]
    timings = [timed(_sliding_box(count), seconds=0.3) for count in counts]
    rows = [
        [count, duration(own.first), duration(own.warm), f"{own.warm / timings[0].warm:.1f}×"]
        for count, own in zip(counts, timings, strict=True)
    ]
    return table(["Contacts", "First call", "Warm", "Over two"], rows)
