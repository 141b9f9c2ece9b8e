"""Fast ensembles, R0, sensitivity analysis and calibration for compartmental models."""

import jax

from hivjax.precision import public_names as _public_names

jax.config.update("jax_enable_x64", True)  # for the arrays that users make; the package does not rely on it
# JAX code inside a callback would wait for a thread of JAX's own, and on one core that is running the callback.
jax.config.update("jax_cpu_enable_async_dispatch", False)

__getattr__, __dir__, __all__ = _public_names(__name__, __file__)
