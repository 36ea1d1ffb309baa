"""Gradient estimators. Each returns its estimate with a flag that is 1 for a non-finite batch."""
