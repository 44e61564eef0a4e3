"""Learning a point process's parameters."""
