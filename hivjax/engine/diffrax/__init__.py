"""The back end that runs wherever JAX does, and that JAX can differentiate."""
