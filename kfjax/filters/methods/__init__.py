"""One file for each filter method, and the interface and steps that they share."""
