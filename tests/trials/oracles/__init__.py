"""Closed forms and SciPy solutions with hand-written modes. None imports JAX or hybrax."""
