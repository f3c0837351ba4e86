"""Values and instructions: LLVM's IR, and the way from it to machine code."""
