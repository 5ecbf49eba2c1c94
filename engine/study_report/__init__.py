"""One report of a file's analyses, variants and negative controls."""
