"""Nonlinear dynamics in discrete time, around the chain backbone."""
