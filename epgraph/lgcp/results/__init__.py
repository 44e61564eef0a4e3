"""Reading a fitted point process."""
