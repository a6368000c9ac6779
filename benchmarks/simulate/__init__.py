"""A simulation in which one seed draws the conditions and the faults, and checks hold the engine to the truth."""
