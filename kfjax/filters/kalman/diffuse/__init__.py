"""A start with states δ that nothing is known of (de Jong, 1991).

The filter runs as if δ were 0, and so stays finite. Its errors are affine in δ, which makes them
the rows of a least squares problem. Solving that beside the filter, and adding its variances to P
only once that is safe, keeps the digits when early rows are all but dependent, as those of slow
waves are. If the data lie far from 0, the origin of δ moves to them.

Any finite variance may be added to δ's infinite one, and changes no result. P starts with some,
since P = 0 can be an unstable state of the filter, whose errors then grow without bound: see
`spare_variances`.

`start.py` has what users give, `part.py` what a filter carries, and `rank.py` decides which
directions of δ the data have fixed.
"""
