"""What the global methods share: designs, their runs, and the outputs as one table."""
