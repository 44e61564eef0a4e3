"""The parts of the sparse Cholesky factorisation behind `linalg.cholesky`."""
