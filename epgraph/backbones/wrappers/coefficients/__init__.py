"""Unknown matrices A and B of linear dynamics, around the chain or the sliced backbone."""
