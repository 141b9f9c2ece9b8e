"""Compiles JAX functions to machine code in which every vector lane runs its own sample."""
