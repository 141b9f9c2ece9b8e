"""Fast ensembles, R0, sensitivity analysis and calibration for compartmental models."""

import jax
import lazy_loader

jax.config.update("jax_enable_x64", True)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
