"""Where a kernel runs.

In a program that spans devices, XLA's automatic partitioner would put communication inside the
loop, which a kernel cannot hold. So each device is told what to run: its share of a batch, or else
all of it.
"""

import contextlib
import functools
import logging
import math
from collections.abc import Callable, Sequence

import jax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec
from jaxtyping import Array

from .cpu.cache import lower_cached
from .cpu.fusion import fused
from .internals import (
    Jaxpr,
    LoweringContext,
    MlirValue,
    aval_of,
    equations,
    input_avals,
    is_exported,
    lower,
    partitions,
)

_AXIS = "hybrax_members"
# Along an explicit axis JAX must infer how every array is sharded. It cannot do that for a batch of
# lookups in a table, among much else that a run does.
EXPLICIT_AXES = (
    "hybrax cannot run on arrays that are placed on an explicit mesh axis, which is the default of "
    "jax.make_mesh. Make the mesh with axis_types=(jax.sharding.AxisType.Auto,), one for each "
    "axis, or run the batch with jax.shard_map or hx.ensemble."
)

# An accelerator reports to the host in each iteration and at each branch, which takes tens of
# microseconds. In that time one core does this many multiplications. It is an estimate.
WORTH_AN_ACCELERATOR = 2**15


def full_precision() -> contextlib.AbstractContextManager[object]:
    """Makes the products that are traced in it as exact as their dtype, as the tolerances assume.

    By default a GPU multiplies float32 matrices with 10 bits, and a TPU with 7.
    """
    return jax.default_matmul_precision("highest")


def default_platform() -> str:
    """That on which an operation runs if none of its arrays has been placed."""
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def advise_cpu_if_small(jaxpr: Jaxpr, batches: Sequence[int]) -> None:
    """Says once how to keep a loop on the CPU, if its arrays are too small for an accelerator."""
    products = (e for e in equations(jaxpr) if e.primitive.name in ("mul", "dot_general"))
    largest = max((aval_of(v).size for e in products for v in e.invars), default=0)
    if largest * math.prod(batches) < WORTH_AN_ACCELERATOR:
        _advise_cpu()


@functools.cache
def _advise_cpu() -> None:
    logging.getLogger("hybrax").warning(
        "This run is small, and is likely to be far quicker on the CPU than on an accelerator. To "
        'move it, call it under `with jax.default_device(jax.devices("cpu")[0]):`, with arrays '
        "that are not placed on another device, or set JAX_PLATFORMS=cpu."
    )


def spanning_mesh(context: LoweringContext) -> AbstractMesh:
    """The mesh round a lowered operation. If it spans devices and has none, one with them all."""
    mesh, count = jax.sharding.get_abstract_mesh(), partitions(context)[0]
    return AbstractMesh((count,), (_AXIS,), (AxisType.Auto,)) if mesh.empty and count > 1 else mesh


def lower_fused(
    function: Callable[..., list[Array]],
    batched: tuple[bool, ...],
    recipe: object,
    context: LoweringContext,
    *args: MlirValue,
) -> Sequence[MlirValue]:
    """Lowers `function` as a kernel. Its results share a first axis with the `batched` inputs.

    It may be cached, unless its `recipe` is None.
    """
    kernel = functools.partial(fused, function)
    count, in_shard_map = partitions(context)
    alone = count == 1 and not in_shard_map and jax.sharding.get_abstract_mesh().empty
    if alone and recipe is not None and not is_exported(context):
        return lower_cached(kernel, recipe, context, *args)
    if count == 1:
        return lower(kernel, context, *args)
    if in_shard_map or not jax.sharding.get_abstract_mesh().empty:
        # The function is typed by the caller's mesh, so it cannot be moved to another.
        return lower(function, context, *args)

    split = any(batched) and input_avals(context)[batched.index(True)].shape[0] % count == 0
    share = PartitionSpec(_AXIS) if split else PartitionSpec()
    mesh = spanning_mesh(context)
    on_each_device = jax.shard_map(
        kernel,
        mesh=mesh,
        in_specs=tuple(share if member else PartitionSpec() for member in batched),
        out_specs=share,
        check_vma=False,
    )
    with jax.sharding.use_abstract_mesh(mesh):
        return lower(on_each_device, context, *args, plain=True)
