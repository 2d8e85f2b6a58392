"""Runs the code of a manual page or a notebook as a reader would: from a fresh start."""

import contextlib
import sys
import types
import warnings

import jax
import matplotlib
import matplotlib.pyplot as plt

import hybrax as hx

READERS_CONFIG = {
    "jax_enable_x64": False,
    "jax_numpy_dtype_promotion": "standard",
    "jax_numpy_rank_promotion": "allow",
}


@contextlib.contextmanager
def _default_settings():
    saved = dict(jax.config.values)
    matplotlib.use("agg")
    try:
        for name, value in READERS_CONFIG.items():
            jax.config.update(name, value)
        with matplotlib.rc_context(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
            warnings.filterwarnings("ignore", "More than 20 figures")
            warnings.simplefilter("error", hx.AccuracyWarning)
            yield
    finally:
        plt.close("all")
        for name, value in jax.config.values.items():
            if name in saved and value != saved[name]:
                jax.config.update(name, saved[name])


def run_page(blocks, directory, monkeypatch, **names):
    """Runs `blocks`, pairs of a file name and source, in one namespace inside `directory`."""
    monkeypatch.chdir(directory)
    # A real module, since dataclasses look up the module of the class they decorate.
    page = types.ModuleType("page")
    vars(page).update(names)
    monkeypatch.setitem(sys.modules, "page", page)
    with _default_settings():
        for file, source in blocks:
            exec(compile(source, file, "exec"), vars(page))
            # Some faults of a figure show only once it is rendered.
            for number in plt.get_fignums():
                if plt.figure(number).stale:
                    plt.figure(number).draw_without_rendering()
    return vars(page)
