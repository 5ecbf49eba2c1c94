"""The sums and tables that show how the weights, the periods and the simulation behave."""
