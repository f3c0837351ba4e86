"""The mathematics of the Kalman filter on plain matrices, with no model and no time.

Start at `update.py`. The gain is computed in `sequential.py`, and `forms/` has the covariance.
"""
