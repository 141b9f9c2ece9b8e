"""Reverse-mode derivatives on the compiled kernel: a run is taped, and its steps are then undone one by one."""
