"""`emulate`: the risk under treatment strategies, as in a target trial."""
