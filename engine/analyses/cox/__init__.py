"""`cox`: proportional hazards, also under right truncation."""
