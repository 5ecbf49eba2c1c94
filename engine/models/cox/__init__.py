"""The Cox model: Newton steps on risk-set sums."""
