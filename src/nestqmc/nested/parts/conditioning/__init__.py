"""Integrate the leading outer direction, so that no indicator is left to sample."""
