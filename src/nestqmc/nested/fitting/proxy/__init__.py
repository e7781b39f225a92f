"""The pilot of a method with a proxy. Each step takes a fixed share of the budget."""
