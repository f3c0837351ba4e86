"""Compiles a graph to machine code through LLVM, and calls it from XLA."""
