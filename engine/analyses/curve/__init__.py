"""`curve`: nonparametric survival and incidence curves."""
