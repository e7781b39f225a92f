"""Portfolio files."""
