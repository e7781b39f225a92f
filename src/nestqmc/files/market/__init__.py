"""Market data: the assets table, price histories and the correlation matrix."""
