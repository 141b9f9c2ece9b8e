"""Runs of a model, as arrays and as labelled Datasets."""
