"""Backbones that hold one joint Gaussian, and differ in how they factorise it."""
