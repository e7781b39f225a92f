"""Nested simulation as a hierarchy: the level sets the number of inner samples."""
