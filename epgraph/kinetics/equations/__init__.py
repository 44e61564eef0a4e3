"""The rate equations of a network: its path without noise."""
