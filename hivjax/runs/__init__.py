"""A call's resolved request, and its runs as arrays and as labelled Datasets."""
