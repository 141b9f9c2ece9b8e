"""Optimal mixes of levers."""
