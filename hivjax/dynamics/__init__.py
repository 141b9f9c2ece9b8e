"""R0, equilibria, thresholds and bifurcations."""
