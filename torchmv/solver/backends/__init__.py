"""The ways of taking steps, one to a file. `choice` picks one for a run."""
