"""The forms in which solvers keep their answers."""
