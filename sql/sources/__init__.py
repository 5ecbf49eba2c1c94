"""Files, frames and database tables, opened as typed Ibis tables."""
