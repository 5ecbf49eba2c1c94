"""Model fitting and uncertainty shared by the analyses."""
