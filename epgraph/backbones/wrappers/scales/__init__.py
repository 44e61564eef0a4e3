"""Unknown precisions and variances, around any Gaussian backbone."""
