"""Run a preset's plan to get a result, with a module for each kind of quantity."""
