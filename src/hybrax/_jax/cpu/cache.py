"""Keeps lowered kernels between processes, in a folder of JAX's persistent cache.

JAX's cache knows a program by its lowered text, so each process would still trace and lower the
solver, which is a third of the wait or more. Here a kernel is known by the model that it is made
from. What is stored is its StableHLO, whose compiled form JAX's own cache then finds.

An entry is named by its key, and begins with a digest of the key and the contents. One that does
not match is ignored and written again. Each is moved into place whole, so processes can share them.
"""

import contextlib
import functools
import hashlib
import os
import platform
import re
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path

import jax
from jaxtyping import Array

from ..fingerprint import fingerprint
from ..internals import LoweringContext, MlirValue, as_module, input_avals, lower, lower_module

FOLDER = "hybrax"
# Options that change neither what is traced nor how it is lowered.
_IRRELEVANT = re.compile("cache|_log_|dump|traceback")


def folder() -> Path | None:
    """Where the entries are, if the user has given JAX a local directory for its cache."""
    options = jax.config.values
    directory = options["jax_compilation_cache_dir"]
    if not (directory and options["jax_enable_compilation_cache"]) or "://" in str(directory):
        return None
    return Path(directory, FOLDER)


def lower_cached(
    function: Callable[..., list[Array]],
    recipe: object,
    context: LoweringContext,
    *args: MlirValue,
) -> Sequence[MlirValue]:
    """Lowers `function`, all of whose static parts are in `recipe`, for one CPU."""
    where, types = folder(), [(x.shape, x.dtype, x.weak_type) for x in input_avals(context)]
    key = where and fingerprint((_environment(), _options(), types, recipe))
    if where is None or key is None:
        return lower(function, context, *args)
    if (module := _read(where / key)) is None:
        start = time.perf_counter()
        if (module := as_module(function, context)) is None:
            return lower(function, context, *args)
        worth_it = jax.config.values["jax_persistent_cache_min_compile_time_secs"] / 4
        if time.perf_counter() - start >= worth_it:  # Compiling it will take the rest.
            _write(where / key, module)
    return lower_module(module, context, *args)


@functools.cache
def _environment() -> list[str]:
    """The versions, hybrax's own source, and the processor."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[2].rglob("*.py")):
        source.update(file.read_bytes())
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "numpy", "equinox")]
    return [source.hexdigest(), sys.version, *versions, platform.machine(), _processor()]


def _processor() -> str:
    with contextlib.suppress(OSError):
        text = Path("/proc/cpuinfo").read_text(encoding="utf-8")
        return str(sorted({*re.findall(r"^(?:model name|flags|Features).*", text, re.MULTILINE)}))
    return platform.processor()


def _options() -> list[str]:
    options = (f"{k}={v}" for k, v in jax.config.values.items() if not _IRRELEVANT.search(k))
    return [*sorted(options), os.environ.get("HYBRAX_FUSE", "")]


def _seal(entry: Path, contents: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + contents).digest()


def _read(entry: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        stored, size = entry.read_bytes(), hashlib.sha256().digest_size
        if stored[:size] == _seal(entry, stored[size:]):
            return zlib.decompress(stored[size:])
    return None


def _write(entry: Path, module: bytes) -> None:
    """A folder that cannot be written to only costs the next process its head start."""
    contents = zlib.compress(module, 1)
    with contextlib.suppress(OSError):
        entry.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=entry.parent) as scratch:
            Path(scratch, entry.name).write_bytes(_seal(entry, contents) + contents)
            Path(scratch, entry.name).replace(entry)
        _evict(entry.parent)


def _evict(where: Path) -> None:
    """Keeps the newest entries, within the size that the user allows JAX's own."""
    if (room := jax.config.values["jax_compilation_cache_max_size"]) < 0:
        return
    entries = [(file.stat(), file) for file in where.iterdir() if file.is_file()]
    for status, file in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (room := room - status.st_size) < 0:
            file.unlink(missing_ok=True)
