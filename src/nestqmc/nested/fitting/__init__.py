"""From a problem and a method to a plan, by a pilot."""
