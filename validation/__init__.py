"""Simulation studies that check the estimators against known truths."""
