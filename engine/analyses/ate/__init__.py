"""`ate`: average treatment effects with censoring and competing risks."""
