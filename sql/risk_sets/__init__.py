"""Who is at risk at each time, as counts and sums."""
