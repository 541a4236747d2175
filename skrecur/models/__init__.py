"""Regression models, a module or a folder each. Import them from `skrecur`."""
