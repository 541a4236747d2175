"""The solver, sandwiches, tests and summaries that several methods share."""
