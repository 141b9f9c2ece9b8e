"""R0, the next-generation matrix and thresholds."""
