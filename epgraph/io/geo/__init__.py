"""Events, windows, covariates and rasters: data that lie on a map."""
