"""The shapes of problem that users bring. Each gives fixed cases, and a random family."""
