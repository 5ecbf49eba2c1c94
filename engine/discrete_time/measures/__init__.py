"""What follows from the risk curves: hazard ratios, and the sensitivity to censoring."""
