"""Exact answers on which to test and compare estimators."""
