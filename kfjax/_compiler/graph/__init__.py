"""The dataflow graph of one batch element's program, and the tools that inspect it."""
