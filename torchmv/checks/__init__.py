"""What is tried on a model before a run, to catch mistakes that would stay silent."""
