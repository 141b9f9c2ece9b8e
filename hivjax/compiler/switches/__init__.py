"""Finds where a JAX function of time and state jumps, and evaluates it with those switches held."""
