"""Random models, and the ways of running them that must agree."""
