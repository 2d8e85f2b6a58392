"""Real tosses of a cube: how well a rigid one predicts them, and a fit of it by gradient."""

import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.spatial.transform import Rotation

import hybrax as hx

from .measuring import Options, table

SOURCE = "assets/contactnets_cube of github.com/DAIRLab/dair_pll (Pfrommer, Halm and Posa, 2020)"
RATE, EDGE, MASS, INERTIA = 148, 0.1048, 0.37, 8.1e-4
LISTED = {"friction": 0.18, "restitution": 0.125, "edge": EDGE}
START = {"friction": 1.3 * 0.18, "restitution": 0.7 * 0.125, "edge": 1.3 * EDGE}
# The files have the quaternion, the place, the angular velocity and the velocity.
TO_STATE = np.r_[4:7, 0:4, 10:13, 7:10]
FITTED_SHARE, BATCH, ITERATIONS = 200 / 275, 8, 100
DIE = hx.models.die()


class Tosses(NamedTuple):
    """The measured `states` of each, padded to one length, and their number of `samples`."""

    states: np.ndarray
    samples: np.ndarray

    def take(self, which: Any) -> "Tosses":
        return Tosses(self.states[which], self.samples[which])


def read(folder: Path) -> Tosses:
    """Each file is a zip archive with one member of plain float64, so nothing is unpickled."""
    paths = sorted(folder.glob("*.pt"), key=lambda path: (len(path.name), path.name))
    if not paths:
        raise FileNotFoundError(f"{folder} has no files 0.pt, 1.pt and so on. See {SOURCE}.")
    runs = []
    for path in paths:
        try:
            with zipfile.ZipFile(path) as archive:
                run = np.frombuffer(archive.read("archive/data/0"), "<f8").reshape(-1, 13)
        except (zipfile.BadZipFile, KeyError, ValueError) as error:
            raise ValueError(f"{path} is no toss with 13 columns of float64: {error}") from None
        if len(run) < 2 or not np.isfinite(run).all():
            raise ValueError(f"{path} must have at least two rows, and all must be finite.")
        runs.append(run[:, TO_STATE])
    samples = np.array([len(run) for run in runs])
    padded = [np.pad(run, ((0, samples.max() - len(run)), (0, 0)), "edge") for run in runs]
    return Tosses(np.stack(padded), samples)


def predicted(cube: dict[str, Any], toss: Tosses) -> hx.Solution:
    """The run from the first state. One that was measured inside the floor is lifted on to it."""
    x0 = toss.states[0]
    upright = Rotation(jnp.roll(x0[3:7], -1)).as_matrix()[2]
    x0 = jnp.asarray(x0).at[2].max(cube["edge"] / 2 * jnp.abs(upright).sum())
    times = jnp.minimum(jnp.arange(len(toss.states)), toss.samples - 1).astype(float) / RATE
    params = DIE.params | cube | {"inertia": INERTIA / MASS / cube["edge"] ** 2}
    return hx.simulate(DIE.system, x0, t1=times[-1], params=params, save=times, throw=False)


def error(cube: dict[str, Any], toss: Tosses) -> tuple[jax.Array, jax.Array]:
    """The mean distance from the measured place, in edges, and whether the run ended."""
    sol = predicted(cube, toss)
    distances = optax.safe_norm(sol.xs[:, :3] - toss.states[:, :3], 0.0, axis=1)
    return jnp.mean(distances, where=jnp.arange(len(distances)) < toss.samples) / EDGE, sol.ok


def fit(tosses: Tosses, iterations: int) -> dict[str, Any]:
    """Adam on the logarithms. A cube that nearly topples has a huge gradient, which is clipped."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.04, iterations))
    logs, random = jax.tree.map(jnp.log, START), np.random.default_rng(0)
    gradient = jax.jacfwd(lambda logs, toss: error(jax.tree.map(jnp.exp, logs), toss)[0])
    state = optimiser.init(logs)
    for _ in range(iterations):
        batch = tosses.take(random.choice(len(tosses.samples), BATCH))
        each, tree = jax.tree.flatten(jax.vmap(gradient, (None, 0))(logs, batch))
        total = jax.tree.unflatten(tree, optax.per_example_global_norm_clip(each, 2.0)[0])
        updates, state = optimiser.update(total, state)
        logs = optax.apply_updates(logs, updates)
    return jax.tree.map(jnp.exp, logs)


def real(options: Options) -> str:
    """The errors with the listed coefficients, with a start that is 30% off, and after the fit."""
    if options.data is None:
        raise FileNotFoundError(f"it needs --data FOLDER, with the tosses in {SOURCE}")
    tosses = read(options.data).take(slice(11 if options.quick else None))
    seen = np.arange(len(tosses.samples)) < round(FITTED_SHARE * len(tosses.samples))
    fitted = fit(tosses.take(seen), 2 if options.quick else ITERATIONS)
    rows = []
    for name, cube in {"Listed": LISTED, "Start": START, "Fitted": fitted}.items():
        errors, ok = jax.vmap(error, (None, 0))(jax.tree.map(np.float64, cube), tosses)
        means = [f"{errors[which].mean():.1%}" for which in (..., seen, ~seen)]
        rows.append([name, *(f"{cube[key]:.4f}" for key in LISTED), ok.sum(), *means])
    counts = f"All {len(seen)}", f"The {seen.sum()} fitted", f"The other {np.sum(~seen)}"
    header = ["", "μ", "Restitution", "Edge", "Runs that end", *counts]
    return table(header, rows)
