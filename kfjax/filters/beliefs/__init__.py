"""Linear-Gaussian algebra on plain matrices. It knows no model, no method and no time."""
