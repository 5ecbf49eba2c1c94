"""`cohort`: making a study file's cohort, and handing it to its analyses, to files or to Python."""
