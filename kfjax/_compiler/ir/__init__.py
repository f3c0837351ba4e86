"""The low-level IR: its instructions, their builder, and the way to machine code."""
