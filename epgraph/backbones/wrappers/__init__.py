"""Backbones that add one thing to another backbone."""
