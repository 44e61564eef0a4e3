"""The command `epgraph kinetics`."""
