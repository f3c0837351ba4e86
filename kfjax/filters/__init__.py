"""Ready filters: what users call, on top of `engine`, `methods`, `forms` and `models`."""
