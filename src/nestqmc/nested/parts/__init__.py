"""One technique a file: its settings, its fit, and what it does to a sample."""
