"""What every layer agrees on: errors, limits, the journal, secrets, how options are declared, and when times tie."""
