"""A proxy as the level below 0: a regression that costs no evaluation, and its correction."""
