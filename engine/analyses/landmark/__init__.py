"""`landmark`: survival from first reaching a state."""
