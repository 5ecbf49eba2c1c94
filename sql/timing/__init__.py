"""What happens inside a period: which columns a treatment moves, or prompt censoring, and when they are read."""
