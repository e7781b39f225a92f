"""The plain nested estimator, on which the parts act: scenarios, inner means and levels."""
