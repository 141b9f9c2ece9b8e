import jax
import pytest


@pytest.fixture(autouse=True)
def compiled_in_haste():
    """These tests compile much and run little."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
