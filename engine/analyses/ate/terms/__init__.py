"""Each subject's F(tau), y and aug, with their derivatives, without a subjects x times array.

`recursions` has the sums over time for any risk scores. `by_subject` runs them on subjects' own scores when those
are few, and otherwise at the nodes of `interpolation`, which also gives each subject's aug.
"""
