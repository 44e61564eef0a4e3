"""From events and covariates to a factor graph."""
