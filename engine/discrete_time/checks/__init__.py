"""What can be wrong with an estimate. `listed.py` runs each check in every analysis that it fits."""
