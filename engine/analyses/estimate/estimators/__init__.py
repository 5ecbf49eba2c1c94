"""The estimators, one to a file with its formula at the head.

Each has functions that give its sums on a panel, and `risk`, which turns the sums over all panels into a curve.
"""
