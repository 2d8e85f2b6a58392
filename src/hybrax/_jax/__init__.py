"""What hybrax builds on JAX: the loop primitive, fusion, caches, callbacks and internals."""
