"""Risk-set sums, the solver, sandwiches and tests. Nothing here knows an estimator."""
