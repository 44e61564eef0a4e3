"""report.html: one file with everything in it, which asks nothing of the network."""
