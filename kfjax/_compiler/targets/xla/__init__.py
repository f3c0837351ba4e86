"""Writes a graph out as JAX operations, for any device."""
