"""JAX functions unrolled to graphs of scalar operations, in which sparsity is plain to see."""
