"""Runs over a design: in memory, in a store or on a cluster."""
