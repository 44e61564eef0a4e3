"""`python -m epgraph` is the `epgraph` command."""

from epgraph.cli import main

main(prog_name="epgraph")
