"""What hybrax assumes of JAX's internals. Each test names one, and what is lost without it."""

import ast
import gc
import re
import warnings
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hybrax as hx
from hybrax._jax import internals
from hybrax._jax.cpu import fusion, safety
from hybrax._jax.primitive import call
from hybrax._jax.program import Program

SOURCE = Path(hx.__file__).parent
PRIVATE = re.compile(r"(jax\.(_src|extend|interpreters|core)|(equinox|eqx)\.internal)\b")


def names(source):
    """The dotted names that `source` imports or reads."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)


def test_one_file_holds_the_internals():
    users = {
        path.relative_to(SOURCE).as_posix()
        for path in SOURCE.rglob("*.py")
        if any(map(PRIVATE.match, names(path.read_text(encoding="utf-8"))))
    }
    assert users == {"_jax/internals.py"}


def jaxpr_of(function, *args):
    return jax.make_jaxpr(function)(*args).jaxpr


def test_jaxprs_can_be_taken_apart_and_run():
    closed = jax.make_jaxpr(lambda x: lax.mul(x, 3.0))(1.0)
    (equation,) = closed.eqns
    broke = "The structure of jaxprs has changed: no callback can be traced or rewritten."
    assert isinstance(closed, internals.ClosedJaxpr), broke
    assert isinstance(closed.jaxpr, internals.Jaxpr), broke
    assert [*map(type, equation.invars)] == [internals.Var, internals.Literal], broke
    assert isinstance(equation.outvars[0].aval, internals.ShapedArray), broke
    assert internals.eval_jaxpr(closed.jaxpr, (), 2.0) == [6], broke
    assert internals.jaxpr_as_fun(closed)(2.0) == internals.apply(equation, 2.0, 3.0) == [6], broke


def test_equations_are_found_at_any_depth():
    jaxpr = jaxpr_of(lambda x: lax.cond(x > 0, jax.jit(lax.sin), lax.cos, x), 1.0)
    found = {equation.primitive.name for equation in internals.equations(jaxpr)}
    broke = "Nested jaxprs are missed: XLA would be asked for kernels that it cannot compile."
    assert {"cond", "jit", "sin", "cos"} <= found, broke
    assert len([*internals.jaxprs_in_params(jaxpr.eqns[-1].params)]) == 2, broke


def test_reads():
    read = internals.reads(lambda a, b, c: a * np.ones(2) + 0 * c, *np.ones((3, 2)))
    assert [*read] == [True, False, True], "dce_jaxpr has changed: unread inputs are misjudged."


def test_under_jit():
    seen = []
    for wrap in (jax.jit, jax.vmap):
        wrap(lambda x: seen.append((isinstance(x, internals.Tracer), internals.under_jit())))(
            np.ones(1)
        )
    broke = "Tracing cannot be detected: loops on the host would run inside jit."
    assert seen == [(True, True), (True, False)] and not internals.under_jit(), broke


def test_unvmap_any():
    result = jax.vmap(internals.unvmap_any, out_axes=None)(np.array([False, True]))
    assert result, "A batch would call the host on every run, or miss a failure."


def test_checked_indices():
    with internals.checked_indices(), pytest.raises(IndexError):
        jax.eval_shape(lambda x: x[2], np.ones(2))
        pytest.fail("check_static_indices is gone: x[2] of two states silently reads x[1].")


def test_varying_axes():
    seen = []

    def share(x, k):
        seen.extend(jax.typeof(y) for y in internals.varying_alike(x, k))
        seen.append(internals.shaped_like(seen[0], (3, 2), np.dtype(bool)))
        with internals.on_one_device():
            lax.fori_loop(0, 2, lambda _, y: y * x[0], k)  # With tracking, the carry changes type.
        return x

    mesh = jax.sharding.Mesh(jax.devices()[:1], "i")
    specs = {"in_specs": (jax.P("i"), jax.P()), "out_specs": jax.P("i")}
    jax.eval_shape(jax.shard_map(share, mesh=mesh, **specs), np.ones(2), 1.0)
    assert [kind.mat.varying for kind in seen] == [{"i"}] * 3, "shard_map needs check_vma=False."


def test_partitions():
    seen = []

    def lower(context, x):
        seen.append(internals.partitions(context))
        return internals.lower(lambda x: [x], context, x)

    unused = dict.fromkeys(("impl", "batch", "jvp", "transpose", "inline"))
    primitive = internals.define_primitive(
        "probe",
        abstract_eval=lambda x: ([x], set()),
        dce=lambda used, equation: ([True], equation),
        lower=lower,
        lower_for_cpu=lower,
        **unused,
    )
    mesh = jax.sharding.AbstractMesh((2,), ("i",))
    x = jax.ShapeDtypeStruct((2,), float, sharding=jax.NamedSharding(mesh, jax.P("i")))
    manual = jax.shard_map(primitive.bind, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    for function in (primitive.bind, manual):
        jax.jit(function).trace(x).lower(lowering_platforms=("cpu",))
    assert seen == [(2, False), (1, True)], "XLA would put communication inside a kernel."


def test_the_primitive_has_its_rules():
    program = Program(lambda order, args: [args[0] ** 3, jnp.tan(args[0])], [np.float64(0)])
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: call(program, [x])[0])))
    assert slopes(np.array([1.0, 2.0])).tolist() == [3, 12], "A rule of the primitive has changed."
    cube = jax.jit(lambda x: call(program, [x])[0]).lower(1.0).compile().as_text()
    assert " tan(" not in cube, "Unread logs are stored."


def test_a_program_is_not_held_by_jax():
    def traced():
        program = Program(lambda order, args: list(args), [np.float64(0)])
        jax.make_jaxpr(lambda x: call(program, [x]))(1.0)
        return weakref.ref(program)

    program = traced()
    gc.collect()
    gc.collect()
    assert program() is None, "weakref_cache_key_types is gone: rebuilt systems stay in memory."


def test_bilinear():
    times = internals.bilinear("times", lambda a, b: a * b)
    second = jax.vmap(jax.grad(jax.grad(lambda x: times(x, times(x, x)))))(np.array([1.0, 2.0]))
    assert second.tolist() == [6, 12], "Derivatives by the forward Jacobian are broken."


def test_a_callback_can_be_exchanged():
    kind = jax.ShapeDtypeStruct((), float)
    (equation,) = jaxpr_of(lambda x: jax.pure_callback(np.negative, kind, x), 1.0).eqns
    doubled = equation.params | {"callback": lambda x: equation.params["callback"](2 * x)}
    broke = "A user's callback that raises in an ensemble would leave the other devices waiting."
    assert equation.primitive.bind(3.0, **doubled) == [-6], broke


def test_a_lowering_rule_finds_its_program():
    seen = []

    def lower(context, x):
        seen.append((internals.program_being_lowered(), internals.manual_axes(context)))
        return [x]

    probe = internals.whole_batch_primitive("probe", jax.ShapeDtypeStruct((), float), None, lower)
    mesh = jax.sharding.AbstractMesh((2, 1), ("i", "j"))
    x = jax.ShapeDtypeStruct((), float, sharding=jax.NamedSharding(mesh, jax.P()))
    manual = jax.shard_map(jax.jit(probe.bind), mesh=mesh, in_specs=jax.P(), out_specs=jax.P())
    jax.jit(manual).trace(x).lower(lowering_platforms=("cpu",))
    ((program, axes),) = seen
    broke = "A failure on one device of a shard_map would leave the others waiting."
    assert [e.primitive.name for e in program.eqns] == ["shard_map"] and axes == ("i",), broke


def test_an_exception_leaves_a_callback():
    def fail():
        raise KeyError("from the host")

    with pytest.raises(Exception, match="from the host"):
        jax.jit(lambda: jax.pure_callback(fail, np.float32(0)))().block_until_ready()
        pytest.fail("throw=True is silent under jit.")


def test_background_work():
    flops = jax.jit(internals.background_work).lower().compile().cost_analysis()["flops"]
    assert flops >= 1000, "Ctrl-C waits for the whole run of a small system."


def test_xla_keeps_a_marked_call_whole():
    def hybrax_kernel(x):
        return lax.fori_loop(0, 3, lambda _, x: jnp.sin(x) * x[::-1], x)

    def is_kernel(function):
        text = jax.jit(function).lower(np.ones(999)).compile().as_text()
        return "to_apply=%hybrax_kernel" in text.partition("ENTRY")[2]

    program = Program(lambda order, args: [hybrax_kernel(*args)], [np.ones(999)])
    assert not is_kernel(lambda x: jax.jit(hybrax_kernel)(x))  # Unmarked, it is inlined.
    assert is_kernel(lambda x: call(program, [x])), "XLA ignores the mark: the fast kernel is lost."


def test_primitives_have_the_names_that_are_looked_for():
    reverse_only = jax.custom_vjp(lambda x: x)
    reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    program = Program(lambda order, args: [reverse_only(args[0])], [np.float64(0)])
    assert not program.prefers_jacobian((True,)), "grad fails for a custom_vjp with few inputs."

    def usual(x):
        x = lax.while_loop(lambda x: x[0] < 9, jnp.exp, jax.nn.relu(x.at[0].set(x.max())))
        return lax.switch(jnp.argmin(x), [jnp.sin, jnp.cumsum], jnp.where(x > 0, x, 1 / x))

    assert safety.obstacles(jaxpr_of(usual, np.ones(3))) == set(), "Most runs lose the kernel."


def raises(results):
    raise ImportError("no such module")


@pytest.mark.parametrize("mark", [raises, lambda results: results], ids=["missing", "ignored"])
def test_one_warning_says_that_the_kernel_is_unavailable(mark, monkeypatch, request):
    monkeypatch.setattr(fusion, "mark_as_kernel", mark)
    fusion._available.cache_clear()
    request.addfinalizer(fusion._available.cache_clear)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert [fusion.fused(jnp.square, x) for x in (2.0, 3.0)] == [4, 9]
    assert ["fast kernel is unavailable" in str(warning.message) for warning in caught] == [True]
