"""Inverse probability of censoring weights, by period or by sojourn."""
