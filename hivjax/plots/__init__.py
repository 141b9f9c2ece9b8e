"""Figures. Each function takes a result and returns a Matplotlib figure."""

from hivjax.precision import public_names as _public_names

__getattr__, __dir__, __all__ = _public_names(__name__, __file__)
