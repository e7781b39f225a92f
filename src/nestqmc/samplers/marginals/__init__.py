"""Other laws than the normal, as fast functions of a standard normal."""
