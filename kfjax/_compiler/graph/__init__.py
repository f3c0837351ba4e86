"""Reads a traced program into a graph, and simplifies it. Both back ends start from that."""
