"""The cache of lowered kernels: what its key covers, and entries that are stale or damaged."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from support.runs import close

import hybrax as hx
from hybrax._jax import program
from hybrax._jax.cpu import cache
from hybrax._jax.fingerprint import fingerprint
from hybrax._model.binding import bind
from hybrax._model.systems import described


@pytest.fixture
def entries(tmp_path):
    """Turns the cache on for every program, and gives a function that lists our entries."""
    options = {
        "jax_compilation_cache_dir": str(tmp_path),
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_compilation_cache_max_size": -1,
    }
    before = {name: jax.config.values[name] for name in options}
    for name, value in options.items():
        jax.config.update(name, value)
    yield lambda: sorted(tmp_path.glob("hybrax/*"))
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def decayed(rate=1.0, **options):
    """Each call has a function of its own, so only a cache of ours could know it again."""
    run = {"t1": 1.0, "steps": 200, "save": "final"} | options
    return hx.simulate(lambda t, x, u, p: -rate * x, 1.0, **run).xs[-1, 0]


def test_a_model_that_is_written_again_is_not_traced(entries, monkeypatch):
    close(decayed(), np.exp(-1), 1e-10)
    assert len(entries()) == 1
    monkeypatch.setattr(program.Program, "jaxpr", property(lambda _: pytest.fail("It is traced.")))
    close(decayed(), np.exp(-1), 1e-10)


def test_each_constant_option_and_derivative_has_its_own_entry(entries):
    close(decayed(), np.exp(-1), 1e-10)
    close(decayed(1 + 1e-8), np.exp(-1 - 1e-8), 1e-10)
    close(decayed(integrator=hx.Euler()), (1 - 1 / 200) ** 200, 1e-14)
    close(jax.grad(decayed)(1.0), -np.exp(-1), 1e-10)
    close(jax.vmap(decayed)(np.array([1.0, 2])), np.exp([-1, -2]), 1e-10)
    assert len(entries()) == 5


@pytest.mark.parametrize("changed", ["version", "processor", "option"])
def test_an_entry_of_another_environment_is_not_used(changed, entries, monkeypatch):
    decayed()
    if changed == "version":
        monkeypatch.setattr(cache.metadata, "version", lambda name: "0.0")
    elif changed == "processor":
        monkeypatch.setattr(cache, "_processor", lambda: "another")
    monkeypatch.setattr(cache, "_environment", cache._environment.__wrapped__)
    with jax.numpy_rank_promotion("allow" if changed == "option" else "raise"):
        close(decayed(), np.exp(-1), 1e-10)
    assert len(entries()) == 2


DAMAGES = {
    "empty": lambda own, other: b"",
    "cut short": lambda own, other: own[: len(own) // 2],
    "one bit": lambda own, other: own[:999] + bytes([own[999] ^ 1]) + own[1000:],
    "that of another model": lambda own, other: other,
}


def test_a_damaged_entry_is_ignored_and_written_again(entries):
    decayed()
    (entry,) = entries()
    decayed(2.0)
    (other,) = (file.read_bytes() for file in entries() if file != entry)
    for name, damage in DAMAGES.items():
        entry.write_bytes(damage(entry.read_bytes(), other))
        assert cache._read(entry) is None, name
        close(decayed(), np.exp(-1), 1e-10)
        assert cache._read(entry) is not None, name


def test_a_folder_that_cannot_be_made_does_no_harm(entries, tmp_path):
    (tmp_path / "hybrax").write_text("A file is in the way.")
    close(decayed(), np.exp(-1), 1e-10)


def test_the_oldest_entries_make_room(entries):
    decayed()
    (old,) = entries()
    jax.config.update("jax_compilation_cache_max_size", old.stat().st_size * 3 // 2)
    decayed(2.0)
    assert len(entries()) == 1 and not old.exists()


def test_a_kernel_that_calls_a_library_is_not_kept(entries):
    def field(t, x, u, p):
        return -jnp.fft.irfft(jnp.fft.rfft(x)) * jnp.linalg.eigvalsh(jnp.diag(x))[0]

    close(hx.simulate(hx.assume_smooth(field), [1.0, 1.0], t1=1.0, steps=200).xs[-1], 0.5, 1e-9)
    assert not entries()


def test_without_a_directory_there_is_no_folder():
    assert cache.folder() is None


def with_slope(slope):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return lambda t, x, u, p: identity(x)


def tabled(change):
    table = np.arange(2000.0)
    table[1000] += change
    return lambda t, x, u, p: jnp.sum(table) * x


def stepped(hide):
    return lambda t, x, u, p: (hx.assume_smooth(jnp.floor) if hide else jnp.floor)(x)


FIELDS = {
    "a custom derivative": with_slope,
    "one entry of a table": lambda other: tabled(1e-9 * other),
    "the sign of a zero": lambda other: lambda t, x, u, p: x * (-0.0 if other else 0.0),
    "an integer power": lambda other: lambda t, x, u, p: x ** (2 + other),
    "a hidden switch": stepped,
    "a nested constant": lambda other: lambda t, x, u, p: jax.jit(lambda y: y + other * 1e-12)(x),
    "the side of a search": lambda other: (
        lambda t, x, u, p: (
            x * jnp.searchsorted(np.arange(3.0), t, ["left", "right"][other]).astype(float)
        )
    ),
    "a key": lambda other: lambda t, x, u, p: x * jax.random.normal(jax.random.key(other)),
}


@pytest.mark.parametrize("name", FIELDS)
def test_the_key_covers(name):
    def key(other):
        model = bind(described(FIELDS[name](other)), jnp.ones(1), None, None)
        return fingerprint(jax.tree.structure(model))

    with np.printoptions(precision=1, suppress=True):
        keys = key(0), key(0), key(1)
    assert None not in keys and keys[0] == keys[1] != keys[2]


def test_an_object_of_the_users_has_no_key():
    class Opaque:
        pass

    assert fingerprint((1, Opaque())) is None and fingerprint([lambda: 0]) is None


SCRIPT = """
import jax, hybrax as hx
block = hx.models.friction_block()
print(block.simulate(save="final").xs.tolist())
"""


@pytest.mark.slow
@pytest.mark.ci
def test_two_processes_share_the_cache_and_write_nowhere_else(tmp_path):
    home, folder = tmp_path / "home", tmp_path / "cache"
    home.mkdir()
    settings = {"JAX_COMPILATION_CACHE_DIR": str(folder), "HOME": str(home), "TMPDIR": str(home)}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

    def started(seed):
        own = os.environ | settings | {"PYTHONHASHSEED": seed}
        return subprocess.Popen([sys.executable, "-c", SCRIPT], cwd=home, env=own, stdout=-1)

    def stored():
        return {file.name: file.stat().st_mtime_ns for file in (folder / "hybrax").iterdir()}

    together = [process.communicate(timeout=300)[0] for process in [started("1"), started("2")]]
    before, later = stored(), started("3").communicate(timeout=300)[0]
    assert later.startswith(b"[[") and together == [later, later]
    assert before and stored() == before and not any(home.iterdir())
