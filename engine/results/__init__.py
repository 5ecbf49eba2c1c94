"""What an analysis returns, and the files made from it."""
