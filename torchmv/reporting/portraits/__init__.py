"""Default figures of the ready-made models: each compares the simulation with theory."""
