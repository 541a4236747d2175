"""Proportional rates with a step baseline: risk sets, the partial likelihood and bands."""
