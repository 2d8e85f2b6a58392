"""Methods of integration. Each is a step, an error estimate and an interpolant."""
