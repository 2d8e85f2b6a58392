"""Keeps XLA's automatic partitioner out of the kernel.

In a program that spans devices, it would put communication inside the loop, which a kernel cannot
hold. So each device is told what to run: its share of a batch, or else all of it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec
from jaxtyping import Array

from .fusion import fused

_AXIS = "hybrax_members"


def lower_fused(
    function: Callable[..., list[Array]], batched: tuple[bool, ...], context: Any, *args: Any
) -> Any:
    """Lowers `function` as a kernel. Its results share a first axis with the `batched` inputs."""
    kernel = functools.partial(fused, function)
    axes = context.module_context.axis_context
    in_shard_map = hasattr(axes, "manual_axes")
    if in_shard_map:
        count = math.prod(n for name, n in axes.mesh.shape.items() if name not in axes.manual_axes)
    else:
        count = getattr(axes, "num_devices", 1)
    if count == 1:
        return mlir.lower_fun(kernel, multiple_results=True)(context, *args)
    if in_shard_map or not jax.sharding.get_abstract_mesh().empty:
        # The function is typed by the caller's mesh, so it cannot be moved to another.
        return mlir.lower_fun(function, multiple_results=True)(context, *args)

    split = any(batched) and context.avals_in[batched.index(True)].shape[0] % count == 0
    share = PartitionSpec(_AXIS) if split else PartitionSpec()
    mesh = AbstractMesh((count,), (_AXIS,), (AxisType.Auto,))
    on_each_device = jax.shard_map(
        kernel,
        mesh=mesh,
        in_specs=tuple(share if member else PartitionSpec() for member in batched),
        out_specs=share,
        check_vma=False,
    )
    # The inputs' types may name the caller's mesh.
    plain = [
        jax.core.ShapedArray(x.shape, x.dtype, weak_type=x.weak_type) for x in context.avals_in
    ]
    with jax.sharding.use_abstract_mesh(mesh):
        rule = mlir.lower_fun(on_each_device, multiple_results=True)
        return rule(context.replace(avals_in=plain), *args)
