"""Reading a graph: the one place that sorts factors by what they declare."""
