"""What is assumed of the places at which JAX traced an operation."""

import sys

import jax
import jax.numpy as jnp
from jax import lax

from hybrax._jax import provenance


def only_equation(function):
    (equation,) = jax.make_jaxpr(function)(1.0).eqns
    return equation


def test_an_equation_knows_its_line():
    equation, line = only_equation(lambda x: lax.sin(x)), sys._getframe().f_lineno
    assert provenance.source_line(equation) == f"test_provenance.py:{line}", "Lines are misnamed."
    assert provenance.calling_line() == f"test_provenance.py:{line + 2}"


def test_an_installed_package_is_named_only_if_it_is_the_model():
    names = {"lax": lax}
    exec(compile("def f(x):\n  return lax.sin(x)", "/a/site-packages/other.py", "exec"), names)
    called, line = only_equation(lambda x: names["f"](x)), sys._getframe().f_lineno
    assert provenance.source_line(called) == f"test_provenance.py:{line}"
    assert provenance.source_line(only_equation(names["f"])) == "other.py:2"
    assert provenance.source_line(only_equation(names["f"]), "caller.py:7") == "caller.py:7"


def test_the_callers_end_at_the_function_that_is_traced():
    inner = jax.jit(lambda x: lax.abs(x))

    def first_caller(x):
        return inner(x)

    call = only_equation(first_caller)
    assert provenance.identity(first_caller) in provenance.callers(call)
    assert provenance.callee(call) == provenance.identity(inner), "Smooth functions are not known."
    (inside,) = call.params["jaxpr"].eqns
    broke = "A function would count as smooth if a smooth one happened to call it first."
    assert provenance.identity(first_caller) not in provenance.callers(inside), broke


def test_a_derivative_is_marked():
    broke = "The slope of a kink would pass for a kink, and its jump would be missed."
    for derivative in (jax.grad, jax.jacfwd, lambda f: lambda x: jax.linearize(f, x)[1](x)):
        equations = jax.make_jaxpr(derivative(jax.nn.leaky_relu))(1.0).eqns
        calls = [
            e for e in equations if provenance.callee(e) == provenance.identity(jax.nn.leaky_relu)
        ]
        assert calls and all(map(provenance.is_differentiated, calls)), broke
    (plain,) = jax.make_jaxpr(jax.vmap(jax.nn.leaky_relu))(jnp.ones(2)).eqns
    assert not provenance.is_differentiated(plain) and "vmap" in provenance.scopes(plain)
