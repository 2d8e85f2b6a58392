"""The API reference has every public name, and importing the package has no side effects."""

import ast
import dataclasses
import doctest
import enum
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import pytest

import hybrax as hx
from hybrax._model.outcomes import DERIVATIVE_DOUBTS, VALUE_DOUBTS

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
# Each name that mkdocstrings is asked for, with its options.
ENTRIES = re.findall(r"^::: hybrax\.(\S+)\n((?: +.*\n)*)", PAGE.read_text("utf-8"), re.MULTILINE)
PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in [("", hx), ("models.", hx.models), ("plot.", hx.plot)]
    for name in module.__all__
}
# Those of the tools and the plots build on each other, and are run by test_examples.py.
TOOLS = ("phase_response", "bifurcation_curve")
TOOLS += ("distance", "sweep", "periodic_orbit", "continuation", "optimize", "plot.")
EXAMPLES = [
    name
    for name, value in PUBLIC.items()
    if ">>> " in (value.__doc__ or "") and not name.startswith(TOOLS)
]
RESULT_TYPES = (
    "Solution Events Switches Stats Relaxed Stepper StepperState Sweep Orbit Branch Bifurcation"
    " Lyapunov Optimum History Result EventKind models.Example"
)

# JAX and Equinox come first, since they define the settings that are compared.
IMPORT = """
import json, os, sys
import equinox, jax
from jax._src import xla_bridge

def settings():
    return {**jax.config.values, **os.environ}

before = settings()
import hybrax, hybrax.models
after = settings()
report = {
    "changed": [name for name in before | after if before.get(name) != after.get(name)],
    "backend": xla_bridge.backends_are_initialized(),
    "matplotlib": "matplotlib" in sys.modules,
}
jax.devices()
assert xla_bridge.backends_are_initialized(), "The probe does not see a backend."
print(json.dumps(report))
"""


def docstring(value):
    """The one in the source, since a dataclass or an enum makes up its own."""
    return ast.get_docstring(ast.parse(inspect.getsource(value)).body[0])


def public_fields(kind):
    if isinstance(kind, enum.EnumType):
        return list(kind.__members__)
    names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    return [name for name in names if not name.startswith("_")]


def test_the_reference_lists_each_public_name_once_and_no_other():
    assert sorted(name for name, _ in ENTRIES) == sorted(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_docstring(name):
    assert docstring(PUBLIC[name])


@pytest.mark.parametrize("name", RESULT_TYPES.split())
def test_the_reference_names_every_field_of_a_result(name):
    named = re.findall(r"`(\w+)`|^ +(\w+): ", docstring(PUBLIC[name]), re.MULTILINE)
    shown = {*map("".join, named), *re.findall(r"\w+", dict(ENTRIES)[name])}
    assert [field for field in public_fields(PUBLIC[name]) if field not in shown] == []


@pytest.mark.ci
@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_in_a_docstring_gives_what_it_shows(name):
    names = {"hx": hx, "jnp": jnp}
    example = doctest.DocTestParser().get_doctest(docstring(PUBLIC[name]), names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_page_on_debugging_has_every_result_and_doubt():
    text = PAGE.with_name("debugging.md").read_text("utf-8")
    names = [*hx.Result.__members__, *VALUE_DOUBTS, *DERIVATIVE_DOUBTS]
    assert [name for name in names if f"`{name}`" not in text] == []


def test_importing_changes_no_setting_and_loads_no_backend_or_matplotlib():
    run = subprocess.run([sys.executable, "-c", IMPORT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == {"changed": [], "backend": False, "matplotlib": False}
