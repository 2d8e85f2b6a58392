"""The API reference matches the code, and importing the package has no side effects."""

import dataclasses
import enum
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import hybrax as hx

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
ROW = re.compile(r"^\| `([\w.]+)(\(.*?\))?` \|(.*)$", re.MULTILINE)
ROWS = ROW.findall(PAGE.read_text(encoding="utf-8"))
PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in [("", hx), ("models.", hx.models), ("plot.", hx.plot)]
    for name in module.__all__
}
RESULT_TYPES = (
    "Events Switches Stats Relaxed Stepper StepperState Sweep Orbit Branch Bifurcation"
    " Optimum History"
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


def as_written(function):
    """The signature without annotations, with a default that is a function given by its name."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    text = str(inspect.Signature(bare))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text).replace("'", '"')


def public_fields(kind):
    names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    return [name for name in names if not name.startswith("_")]


def test_the_reference_lists_each_public_name_once_and_no_other():
    assert sorted(name for name, _, _ in ROWS) == sorted(PUBLIC)


@pytest.mark.parametrize(("name", "signature", "text"), ROWS, ids=[row[0] for row in ROWS])
def test_the_reference_has_the_signature(name, signature, text):
    value = PUBLIC[name]
    if isinstance(value, enum.EnumType):
        assert re.findall(r"`([A-Z_]+)`", text) == list(value.__members__)
    elif inspect.isclass(value) and issubclass(value, Warning):
        assert f"`{value.__base__.__name__}`" in text
    elif name in RESULT_TYPES.split():
        assert all(f"`{field}`" in text for field in public_fields(value))
    elif value is not hx.Integrator:
        assert signature == as_written(value)


def test_importing_changes_no_setting_and_loads_no_backend_or_matplotlib():
    run = subprocess.run([sys.executable, "-c", IMPORT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == {"changed": [], "backend": False, "matplotlib": False}
