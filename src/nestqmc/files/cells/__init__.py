"""What one cell holds: a number, a date, a span of time or a symbol."""
