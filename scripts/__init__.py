"""Files that are written from the declared options. `make generate` rewrites them, and a test holds them to that."""
