"""The front end, which reads a jaxpr into a graph of few and simple operations."""
