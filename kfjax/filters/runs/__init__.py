"""The loops over time: sequential and parallel runs, and the models that they step through."""
