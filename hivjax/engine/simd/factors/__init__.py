"""Sparse LU factors on lanes: which entries, in what order, and the code that computes them."""
