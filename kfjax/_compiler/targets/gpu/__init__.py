"""The native back end's target for NVIDIA GPUs: one thread runs one member from start to end."""
