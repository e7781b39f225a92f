"""Fixed cases from the literature, and those that are built to break an assumption."""
