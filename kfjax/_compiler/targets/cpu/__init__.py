"""The target for CPUs: blocks of lanes, on XLA's threads."""
