"""Regression models, one module each. Import them from `skrecur`."""
