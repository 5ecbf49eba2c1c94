"""--min-cell for what a run has found. Whatever has no rule here is withheld."""
