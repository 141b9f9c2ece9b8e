"""Reading data, and fitting models to it."""
