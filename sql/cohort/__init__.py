"""From a user's tables to one checked cohort, whatever shape they came in."""
