"""Finds the zeros of a model's rates, from many starts at once."""
