"""A book of positions on correlated Black–Scholes assets, as a nested problem."""
