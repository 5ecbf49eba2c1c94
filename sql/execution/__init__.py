"""The executor: every query passes through it, and all that is specific to an engine lives here."""
