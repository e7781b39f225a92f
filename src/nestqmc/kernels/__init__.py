"""Compiled loops. Nothing here is public."""
