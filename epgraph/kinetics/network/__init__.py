"""Species, reactions, rate laws and events."""
