"""What estimators share: base classes, the checked sample, the coding of X, and terms."""
