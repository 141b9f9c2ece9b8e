"""Compiled functions of a sample that have no time in them, and iterations on those."""
