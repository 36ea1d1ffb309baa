"""The cost of a step."""
