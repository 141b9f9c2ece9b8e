"""Scalar graphs as vector machine code, through LLVM."""
