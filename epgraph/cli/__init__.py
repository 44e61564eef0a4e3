"""The `epgraph` command. Nothing in the library imports it."""

from epgraph.cli.commands import main

__all__ = ["main"]
