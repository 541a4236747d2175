"""Regression for the events that subjects have before they die."""

from skrecur.models.ghosh_lin._estimator import GhoshLinRegression

__all__ = ["GhoshLinRegression"]
