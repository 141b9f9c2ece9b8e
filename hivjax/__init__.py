"""Fast ensembles, R0, sensitivity analysis and calibration for compartmental models."""

import jax

from hivjax.precision import public_names as _public_names

jax.config.update("jax_enable_x64", True)  # for the arrays that users make; the package does not rely on it

__getattr__, __dir__, __all__ = _public_names(__name__, __file__)
