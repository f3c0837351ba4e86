"""The back ends: machine code for a CPU, kernels for a GPU, source in C, and plain XLA."""
