"""The basic nested estimator, which the parts modify: scenarios, inner means and levels."""
