"""`vmap` in chunks of bounded memory, over all devices."""

import contextlib
import functools
import itertools
import numbers
from collections.abc import Callable, Hashable, Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.arrays import is_traced
from .._jax.callbacks import bar, tied
from .._jax.devices import default_platform
from .._jax.internals import ShapedArray, under_jit
from .._jax.jaxpr_cache import Staged, stage
from .._jax.memory import working_bytes
from .._jax.reports import Failures, report_p, reporting_alone
from .._jax.threads import cores, thread_map

if TYPE_CHECKING:
    from tqdm import tqdm

# By default a chunk's intermediate arrays take about this much of a device...
CHUNK_BYTES = 2**27
# ...and it has no more members than this, which already hides the cost of starting a chunk.
LARGEST_CHUNK = 8192
PROGRESS_UPDATES = 50
PROGRAMS_KEPT = 16  # Each holds some tens of megabytes, also of a system that is gone.

_AXIS = "ensemble"
Rows = TypeVar("Rows", Array, np.ndarray)


class _Plan(NamedTuple):
    """Members are laid out as (chunks, size, devices).

    So they are dealt to the devices in turn, which shares the work evenly in a sorted batch.
    """

    function: Staged
    mesh: Mesh | AbstractMesh | None
    size: int

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def spans_processes(self) -> bool:
        if isinstance(self.mesh, AbstractMesh):  # It does not name its devices.
            return self.mesh.size > jax.local_device_count()
        return self.mesh is not None and self.mesh.is_multi_process


def ensemble(
    fn: Callable[[PyTree], PyTree],
    batch: PyTree,
    *,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
) -> PyTree:
    """The result of `jax.vmap(fn)(batch)`, computed in chunks over all devices.

    A plain call without `devices` uses every core of the CPU. Under `jit`, `vmap` or `grad`, XLA
    runs a device on one core, so first ask for more devices:
    `jax.config.update("jax_num_cpu_devices", cores)`.

    It works under `jit`, `vmap` and both modes of autodiff, also in values that `fn` closes over.
    Under `jax.distributed`, every process passes the same batch and gets the whole result.

    Args:
        fn: A function of one member, which returns a tree of arrays such as a `Solution`.
        batch: A tree of arrays with the members on their first axis.
        chunk_size: The most members that a device works on at once. The default follows from the
            memory that one member needs.
        devices: The devices to use, by default `jax.devices()`.
        progress: Whether to show a progress bar.

    Returns:
        The tree that `fn` returns, with the members on the first axis of each array.

    Example:
        >>> squares = hx.ensemble(lambda x: x**2, jnp.arange(4.0))
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one member, but is a {type(fn).__name__}.")
    whole = isinstance(chunk_size, numbers.Integral) and not isinstance(chunk_size, bool)
    if chunk_size is not None and not (whole and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive integer, but is {chunk_size!r}.")
    count = _count(batch)
    mesh: Mesh | AbstractMesh | None = _mesh(devices)
    leaves, structure = jax.tree.flatten(batch)
    results: list[PyTree] = []

    # Random keys travel as their raw data, which NumPy can hold.
    def of_raw_member(*raw: Array) -> list[Array]:
        result = fn(jax.tree.unflatten(structure, map(_like, raw, leaves)))
        result = jax.tree.map(jnp.asarray, result)
        results.append(jax.tree.map(jax.typeof, result))
        return [*map(_raw, jax.tree.leaves(result))]

    members = [*map(_raw, leaves)]
    avals = [
        jax.ShapeDtypeStruct(x.shape[1:], x.dtype, weak_type=x.weak_type)
        for x in map(jax.typeof, members)
    ]
    function, constants, outputs = stage(of_raw_member, *avals)

    concrete = _is_concrete([*constants, *members])
    if not concrete and devices is None and jax.sharding.get_abstract_mesh().empty:
        # A program has one mesh. So if the caller has placed an array on one, that is ours too.
        mesh = _mesh_of([*constants, *members]) or mesh
    share = -(-count // (1 if mesh is None else mesh.size))
    threads = cores() if concrete and mesh is None and default_platform() == "cpu" else 1
    if chunk_size is None:
        own = sum(aval.size * aval.dtype.itemsize for aval in (*avals, *outputs))
        chunk_size = min(CHUNK_BYTES // max(own + _working_bytes(function), 1), LARGEST_CHUNK)
        chunk_size = min(chunk_size, -(-share // threads))
        chunk_size = max(min(chunk_size, share // PROGRESS_UPDATES) if progress else chunk_size, 1)
    if count == 0 or not outputs:
        values = [jnp.zeros((count, *aval.shape), aval.dtype) for aval in outputs]
    else:
        chunks = -(-share // int(chunk_size))
        plan = _Plan(function, mesh, -(-share // chunks))
        if concrete:
            values = _chunk_by_chunk(plan, constants, members, outputs, threads, bool(progress))
        else:
            values = _jitted(_in_one_program, plan, bool(progress))(constants, members)
    types, shape = jax.tree.flatten(results[0])
    return jax.tree.unflatten(shape, map(_like, values, types))


@functools.lru_cache(PROGRAMS_KEPT)
def _working_bytes(function: Staged) -> int:
    return working_bytes(function.jaxpr)


def _count(batch: PyTree) -> int:
    sizes = {}
    for path, leaf in jax.tree.leaves_with_path(batch):
        name = f"batch{jax.tree_util.keystr(path)}"
        if not isinstance(leaf, jax.Array | np.ndarray) or leaf.ndim == 0:
            raise TypeError(
                f"{name} must be an array with the members on its first axis, but is {leaf!r}. "
                "Make a list into an array, and let fn close over what the members share."
            )
        sizes[name] = len(leaf)
    if len(set(sizes.values())) != 1:
        raise ValueError(f"batch must hold arrays of one length, but their lengths are {sizes}.")
    return next(iter(sizes.values()))


def _mesh(devices: Sequence[jax.Device] | None) -> Mesh | None:
    """The devices to share the work, or None to leave the placement to JAX."""
    if devices is None:
        # Inside the caller's own mesh or `shard_map`, the devices are already spoken for.
        free = jax.device_count() > 1 and jax.sharding.get_abstract_mesh().empty
        return Mesh(jax.devices(), _AXIS) if free else None
    listed = list(devices) if isinstance(devices, Sequence | np.ndarray) else []
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(f"devices must be a list such as jax.devices(), but is {devices!r}.")
    return Mesh(listed, _AXIS)


def _mesh_of(values: Sequence[ArrayLike]) -> AbstractMesh | None:
    """The mesh in the type of any of `values`."""
    meshes = (jax.typeof(x).sharding.mesh for x in values)
    return next((mesh for mesh in meshes if not mesh.empty), None)


def _whole(x: Array) -> Array:
    """`x`, sharded along no explicit axis of a mesh, since JAX cannot reshape or pad such a one."""
    sharding = jax.typeof(x).sharding
    return jax.reshard(x, sharding.update(spec=PartitionSpec())) if any(sharding.spec) else x


def _is_key(x: Array | ShapedArray) -> bool:
    return bool(jnp.issubdtype(x.dtype, jax.dtypes.prng_key))


def _raw(x: Array) -> Array:
    return jax.random.key_data(x) if _is_key(x) else x


def _like(raw: Array, original: Array | ShapedArray) -> Array:
    dtype: Any = original.dtype  # JAX has no public name for the dtype of a key.
    return jax.random.wrap_key_data(raw, dtype=dtype) if _is_key(original) else raw


def _is_concrete(values: Sequence[ArrayLike]) -> bool:
    """Whether this process can read `values`, and what is computed from them."""
    if under_jit() or is_traced(values):
        return False
    return all(x.is_fully_addressable for x in values if isinstance(x, jax.Array))


def _laid_out(plan: _Plan, members: Rows, xp: ModuleType) -> Rows:
    """`members` in whole chunks. Copies of the last one fill up, as they cannot fail alone."""
    filler = xp.repeat(members[-1:], -len(members) % (plan.size * plan.devices), 0)
    chunks = (len(members) + len(filler)) // (plan.size * plan.devices)
    shape = (chunks, plan.size, plan.devices, *members.shape[1:])
    return xp.concatenate([members, filler]).reshape(shape)


def _in_order(values: Rows, count: int) -> Rows:
    return values.reshape(np.prod(values.shape[:3]), *values.shape[3:])[:count]


def _on_devices(
    plan: _Plan, function: Callable[..., list[Array]], constants: list[Array], chunks: list[Array]
) -> list[Array]:
    if plan.mesh is None:
        return function(constants, chunks)
    dealt = PartitionSpec(None, None, plan.mesh.axis_names)
    if plan.mesh.explicit_axes:
        chunks = jax.reshard(chunks, NamedSharding(plan.mesh, dealt))
    specs = (PartitionSpec(), dealt)
    return jax.shard_map(
        function, mesh=plan.mesh, in_specs=specs, out_specs=dealt, check_vma=False
    )(constants, chunks)


def _run_chunk(plan: _Plan, constants: list[Array], chunk: list[Array]) -> list[Array]:
    """One device's part of one chunk."""
    results = jax.vmap(plan.function, (None, 0))(constants, [x[0, :, 0] for x in chunk])
    return [x[None, :, None] for x in results]


@functools.lru_cache(PROGRAMS_KEPT)
def _jitted(function: Callable[..., list[Array]], *static: Hashable) -> jax.stages.Wrapped:
    return jax.jit(functools.partial(function, *static))


def _one_chunk(plan: _Plan, constants: list[Array], chunk: list[Array]) -> list[Array]:
    """One chunk on all devices.

    They exchange nothing, and the host awaits them all. So one may raise without the others.
    """
    run = functools.partial(_run_chunk, plan)
    alone = functools.partial(reporting_alone, run) if plan.devices > 1 else run
    return _on_devices(plan, alone, constants, chunk)


def _in_one_program(
    plan: _Plan, progress: bool, constants: list[Array], members: list[Array]
) -> list[Array]:
    """Each device loops over its own chunks. The bar follows the first device."""
    count, failures = len(members[0]), Failures()
    chunks = [_laid_out(plan, _whole(x), jnp) for x in members]
    run: Callable[..., list[Array]] = functools.partial(_run_chunk, plan)
    if plan.devices > 1:
        run = functools.partial(failures.held_back, run)
    if len(chunks[0]) > 1:
        # Reverse mode runs a chunk again, since to keep its intermediates would not be bounded.
        # Only the results of its calls of the host are kept, so that no warning is given twice.
        run = jax.checkpoint(run, policy=lambda primitive, *_, **__: primitive is report_p)
    bars: list[tqdm] = []  # The host makes one anew each time that the program runs.

    def report(index: np.ndarray, device: np.ndarray) -> None:
        done = min((int(index) + 1) * plan.size * plan.devices, count)
        if device == 0:
            if index == 0:
                bars[:] = [bar(count, "member")]
            bars[0].update(done - bars[0].n)
            if done == count:
                bars[0].close()

    def on_device(constants: list[Array], chunks: list[Array]) -> list[Array]:
        def step(item: tuple[Array, list[Array]]) -> list[Array]:
            results = run(constants, [x[None] for x in item[1]])
            if progress:
                device = 0 if plan.mesh is None else lax.axis_index(plan.mesh.axis_names)
                jax.debug.callback(report, item[0], device)
            return [x[0] for x in results]

        results = lax.map(step, (jnp.arange(len(chunks[0])), chunks))
        return tied(results, failures.raised(results))

    dealt = _on_devices(plan, on_device, [*map(_whole, constants)], chunks)
    results = [_in_order(_whole(x), count) for x in dealt]
    if plan.mesh is None or not plan.spans_processes:
        return results
    return lax.with_sharding_constraint(results, NamedSharding(plan.mesh, PartitionSpec()))


def _chunk_by_chunk(
    plan: _Plan,
    constants: list[ArrayLike],
    members: list[Array],
    outputs: list[jax.ShapeDtypeStruct],
    threads: int,
    progress: bool,
) -> list[Array]:
    """A loop on the host, which can be interrupted and keeps the results off the devices."""
    count, stride = len(members[0]), plan.size * plan.devices
    on_host = [np.asarray(x) for x in members]
    results = [np.empty((count, *aval.shape), aval.dtype) for aval in outputs]
    distributed = plan.spans_processes
    if plan.mesh is not None and not distributed:
        constants = jax.device_put(constants, NamedSharding(plan.mesh, PartitionSpec()))

    starts = range(0, count, stride)
    chunks = ([_laid_out(plan, x[start : start + stride], np) for x in on_host] for start in starts)
    runs = _run_all(_jitted(_one_chunk, plan), constants, chunks, min(threads, len(starts)))
    silent = not progress or (distributed and jax.process_index() > 0)
    with contextlib.nullcontext() if silent else bar(count, "member") as shown:
        for start in starts:
            stop = min(start + stride, count)
            where = (
                f"The ensemble was running members {start} to {stop - 1}. An index in the message "
                "counts within one device's part of these."
            )
            values = _fetch_next(runs, distributed, where)
            for result, value in zip(results, values, strict=True):
                result[start:stop] = _in_order(value, stop - start)
            if shown is not None:
                shown.update(stop - start)
    return [jnp.asarray(results.pop(0)) for _ in outputs]


def _run_all(
    jitted: jax.stages.Wrapped,
    constants: list[ArrayLike],
    chunks: Iterator[list[np.ndarray]],
    threads: int,
) -> Iterator[list[Array]]:
    """The results of each chunk."""
    if threads == 1:
        return (jitted(constants, chunk) for chunk in chunks)
    # JAX's settings may be those of this thread, so the others get only compiled code and arrays.
    constants, first = jax.device_put((constants, next(chunks)))
    executable = jitted.lower(constants, first).compile()
    placed = itertools.chain([first], map(jax.device_put, chunks))
    return thread_map(lambda x: jax.block_until_ready(executable(constants, x)), placed, threads)


def _fetch_next(runs: Iterator[list[Array]], distributed: bool, where: str) -> list[np.ndarray]:
    """The results of the next run, on the host. If it fails in one process, it raises in all."""
    try:
        values = jax.block_until_ready(next(runs))
    except Exception as error:
        if distributed:
            multihost_utils.process_allgather(np.True_)
        error.add_note(where)
        raise
    if not distributed:
        return [np.asarray(x) for x in values]
    if (failed := np.flatnonzero(multihost_utils.process_allgather(np.False_))).size:
        raise RuntimeError(f"A member failed in process {failed[0]}, which tells why. {where}")
    return multihost_utils.process_allgather(values, tiled=True)
