"""Arrays and memory: writes a plan as loops, for any target."""
