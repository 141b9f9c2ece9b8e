"""The endemic state of a model of large arrays, from products with its Jacobian."""
