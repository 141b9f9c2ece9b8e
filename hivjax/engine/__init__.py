"""Integrates batches of ordinary differential equations. Only `binding` knows about models."""
