"""What is read of the places at which JAX traced an operation."""

from hybrax._jax import provenance


def test_source_line():
    (equation,) = jax.make_jaxpr(lambda x: jax.lax.sin(x))(1.0).eqns
    line = test_source_line.__code__.co_firstlineno + 1
    assert provenance.source_line(equation) == f"test_provenance.py:{line}", "Lines are misnamed."
