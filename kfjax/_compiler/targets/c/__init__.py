"""The native back end's target for C: the same writer with one lane, and its IR as C99."""
