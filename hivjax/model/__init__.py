"""A model as it was declared, its checks, and the inputs of a run."""
