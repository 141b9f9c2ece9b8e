"""R0 of a model of large arrays, from products with its matrices. Vectors are NumPy arrays [element, lane]."""
