"""The wait for a first answer. Each call has a fresh process."""

import contextlib
import tempfile
import time
import warnings
from typing import Any

import diffrax  # noqa: F401 (imported here, so that no first call includes it)
import jax
import jax.numpy as jnp
import numpy as np

import hybrax as hx

from . import problems
from .biped import BIPED
from .measuring import Options, duration, in_fresh_process, largest_error, one_core, speed, table
from .peers import diffrax_restarted

# The README's ball: past its Zeno time for the run, and through one impact for the gradient.
BALL = problems.BALL._replace(
    reset=lambda t, x, p: x.at[1].multiply(-0.5), starts=lambda _: np.array([[1.0, 0.0]])
)
PROBLEMS = {
    "biped": BIPED,
    "ball": BALL._replace(t1=6.0, arcs=12),
    "bounce": BALL._replace(t1=2.0, arcs=2),
}


def _first(function: Any, *args: Any) -> tuple[Any, float]:
    jnp.zeros(1).block_until_ready()  # Starts the backend.
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return jax.tree.map(np.asarray, result), time.perf_counter() - start


def _call(name: str, solver: str, transformations: str) -> tuple[Any, float]:
    """The `solver` is Diffrax, or else hybrax's `adjoint`."""
    problem = PROBLEMS[name]
    system = problem.system

    def end(x0: Any) -> Any:
        if solver != "Diffrax":
            return hx.simulate(system, x0, t1=problem.t1, save="final", adjoint=solver).xs[-1]
        setting = {"tolerance": 1e-8, "first_step": None, "max_steps": 4096}
        forward = "jacfwd" in transformations
        return diffrax_restarted(problem, x0, method="Tsit5", forward_mode=forward, **setting)[1]

    function = end if not transformations else lambda x0: end(x0)[0]
    for transformation in reversed(transformations.split()):
        function = getattr(jax, transformation)(function)
    return _first(function, jnp.asarray(problem.starts(1)[0]))


def beside_diffrax(options: Options) -> str:
    """Both sides choose their steps, to a tolerance of 1e-8."""
    plan = {
        "Biped": ("biped", ""),
        "Biped, on two cores": ("biped", ""),
        "Biped, `grad`": ("biped", "grad"),
        "Biped, `jit(grad)`": ("biped", "jit grad"),
        "Biped, `jit(grad)` by a backward sweep": ("biped", "jit grad"),
        "Ball past Zeno": ("ball", ""),
        "Ball through one impact": ("bounce", ""),
        "Ball through one impact, `grad`": ("bounce", "grad"),
    }
    rows, peers = [], {}
    for label, (name, task) in list(plan.items())[5 * options.quick :]:
        adjoint = "reverse" if "backward" in label else "auto"
        modes, alone = ["jit grad", "jit jacfwd"] if task else [""], "cores" not in label
        with one_core() if alone else contextlib.nullcontext():
            ours, wait = in_fresh_process(_call, name, adjoint, task)
            for mode in modes:
                if not (task and (name, mode) in peers):
                    peers[name, mode] = in_fresh_process(_call, name, "Diffrax", mode)
        waits = [peers[name, mode][1] for mode in modes]
        gap = largest_error(ours, peers[name, modes[0]][0])
        speeds = " / ".join(speed(theirs, wait) for theirs in waits)
        rows.append([label, duration(wait), " / ".join(map(duration, waits)), speeds, f"{gap:.0e}"])
    return table(["", "hybrax", "Diffrax", "Speed of hybrax", "Difference"], rows)


def _thresholds(count: int) -> float:
    def edge(i: int) -> hx.Edge:
        return hx.Edge(
            "up", "up", lambda t, x, p: x[0] - 1 - x[1] - i, lambda t, x, p: x.at[1].add(i + 1)
        )

    system = hx.HybridSystem(
        {"up": lambda t, x, u, p: jnp.array([1.0, 0.0])}, [*map(edge, range(count))]
    )
    with warnings.catch_warnings(action="error"):
        return _first(lambda: hx.simulate(system, [0.0, 0.0], t1=5.5, h=0.1, save="final").xs)[1]


@one_core()
def edges(options: Options) -> str:
    """A plain call of a model with many separate edges."""
    counts = [5, 10] if options.quick else [25, 50, 100]
    waits = [in_fresh_process(_thresholds, count) for count in counts]
    return table(["Edges", *counts], [["First call", *map(duration, waits)]])


def _block(friction: Any) -> Any:
    return hx.simulate(_rubbed, [2.0, 0.0], t1=20.0, params=friction, save="final").xs[-1, 0]


def _rubbed(t: Any, x: Any, u: Any, p: Any) -> Any:
    return jnp.array([x[1], -x[0] - p * jnp.sign(x[1])])


def _radius(slope: Any) -> Any:
    gait = hx.models.compass_gait()
    params = gait.params | {"gamma": slope}
    return hx.periodic_orbit(gait.system, gait.x0, period=0.7, params=params).spectral_radius


def _after_plain(name: str, transformation: str) -> tuple[float, float]:
    function, value = {"block": (_block, 0.21), "orbit": (_radius, 0.0525)}[name]
    return _first(function, value)[1], _first(getattr(jax, transformation)(function), value)[1]


@one_core()
def derivatives(options: Options) -> str:
    """The first derivative that a script takes, after its plain call."""
    plan = {
        "A block that sticks, `grad`": ("block", "grad"),
        "A block that sticks, `hessian`": ("block", "hessian"),
        "The compass gait's spectral radius, `grad`": ("orbit", "grad"),
    }
    rows = []
    for label, job in list(plan.items())[: 1 if options.quick else None]:
        plain, derived = in_fresh_process(_after_plain, *job)
        rows.append([label, duration(plain), duration(derived), f"{derived / plain:.1f}×"])
    return table(["", "Plain call", "Its derivative", "As long as that"], rows)


def _start(folder: str, name: str, transformations: str) -> float:
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", folder)
    model = getattr(hx.models, name)()

    def function(x0: Any) -> Any:
        return model.simulate(x0=x0).xs[-1, 0]

    for transformation in reversed(transformations.split()):
        function = getattr(jax, transformation)(function)
    return _first(function, jnp.asarray(model.x0))[1]


@one_core()
def second_start(options: Options) -> str:
    """The first call of two processes in turn, which share JAX's cache."""
    plan = {
        "The ball past Zeno": ("bouncing_ball", ""),
        "The tumbling box, `grad`": ("tumbling_box", "grad"),
        "The tumbling box, `jit(grad)`": ("tumbling_box", "jit grad"),
    }
    rows = []
    for label, job in list(plan.items())[: 1 if options.quick else None]:
        with tempfile.TemporaryDirectory() as folder:
            first, second = (in_fresh_process(_start, folder, *job) for _ in range(2))
        rows.append([label, duration(first), duration(second), speed(first, second)])
    return table(["", "First start", "Second start", "Gain"], rows)
