"""No failure or warning hangs or aborts a program that spans devices."""

import os

import pytest
from support import sharded


def test_every_device_raises_and_one_warns():
    sharded.run("reports")


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it must keep to one core")
def test_a_large_batch_on_one_core():
    sharded.run("one_core")


def test_an_explicit_axis_is_refused_with_a_remedy():
    sharded.run("explicit_axes")


@pytest.mark.slow
@pytest.mark.parametrize(
    "check",
    [
        "runs vmap shard_map ensemble",
        "runs grad_vmap grad_shard_map grad_ensemble",
        "reports_outside_jit",
        "a_mesh_of_two_axes",
        "the_remedies_for_explicit_axes",
        "optimize",
    ],
)
def test_further_programs(check):
    sharded.run(*check.split())
