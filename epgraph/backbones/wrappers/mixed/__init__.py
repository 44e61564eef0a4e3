"""Positive, unit and discrete variables, around any backbone for the real ones."""
