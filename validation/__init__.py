"""Long simulations that check coverage and size."""
