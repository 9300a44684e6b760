"""The parts of a verdict that the families share. Each has its own criterion beside its methods."""
