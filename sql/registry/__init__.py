"""Making a cohort from a registry's own tables, as a study file says. Nothing here knows of analyses."""
