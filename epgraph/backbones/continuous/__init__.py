"""Diffusions and reaction networks, in continuous time. `backbone.py` is the place to start."""
