"""The estimators, one to a file with its formula at the head.

Each has functions that give its sums on a panel, its risk from the sums over all panels, and its influence values.
"""
