"""Logistic and linear models pooled over person-periods."""
