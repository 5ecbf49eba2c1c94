"""`simulate`: the data of the published simulation studies."""
