"""The commands `epgraph lgcp` and `epgraph demo`."""
