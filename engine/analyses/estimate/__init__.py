"""`estimate`: risk when censoring depends on time-varying covariates."""
