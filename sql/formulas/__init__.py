"""Wilkinson formulas, compiled to SQL or NumPy from a fixed list of operations."""
