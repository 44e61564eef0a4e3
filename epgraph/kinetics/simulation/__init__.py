"""Exact simulation of a network."""
