"""Everything that runs in the database, written once in Ibis."""
