"""Drivers: which levels to sample, and how often. Each is some settings and a rule."""
