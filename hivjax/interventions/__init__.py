"""Programmes that start at a date, scenarios against a baseline, and optimal mixes of levers."""
