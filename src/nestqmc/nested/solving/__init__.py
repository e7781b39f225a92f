"""From a plan to a result, one kind of quantity a file."""
