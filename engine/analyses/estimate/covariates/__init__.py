"""Time-varying covariates: their models, and simulating them forward."""
