"""Laplace's and the variational method: the EP loop with a quadratic for each site."""
