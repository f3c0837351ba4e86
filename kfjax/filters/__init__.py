"""The filters and smoothers that users call, built on `models`, `methods`, `runs` and `kalman`."""
