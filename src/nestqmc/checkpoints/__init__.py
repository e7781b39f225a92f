"""Keep a run on disk, so that the same call can carry on from it."""
