"""Derivatives of a run: sensitivities, the linearized recursion and saltation matrices."""
