"""Small models that cross a few features, and the laws that `test_crossed_models.py` checks."""
