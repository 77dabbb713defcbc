"""`Parser`, `parse` and their results."""
