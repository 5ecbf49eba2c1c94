"""From estimates to uncertainty: intervals, contrasts, influence values and the bootstrap."""
