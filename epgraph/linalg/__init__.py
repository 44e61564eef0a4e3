"""Linear algebra for Gaussians: sparse Cholesky, the Kalman smoother, chordal completion."""
