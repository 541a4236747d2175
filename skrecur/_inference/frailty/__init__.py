"""Intensities that share a gamma frailty: their likelihood, and its maximum over free baselines."""
