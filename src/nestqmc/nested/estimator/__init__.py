"""Nested QMC with a proxy of the whole model as its control variate."""
