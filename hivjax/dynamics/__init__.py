"""Equilibria, bifurcations and global stability."""
