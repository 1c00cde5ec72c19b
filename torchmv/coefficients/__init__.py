"""A model's coefficients at (t, x, μ), and their derivatives."""
