"""What `estimate` and `emulate` share: periods, the estimators that both have, their checks and their reporting."""
