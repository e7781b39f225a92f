"""Multilevel estimation on any hierarchy of approximations. Nothing here knows finance."""
