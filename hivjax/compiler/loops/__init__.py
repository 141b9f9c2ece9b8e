"""Compiles a function of large arrays to loops, whose number does not depend on the arrays' sizes."""
