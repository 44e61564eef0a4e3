"""Backbones: the part of a graph that one exponential family carries exactly."""
