"""The chemical master equation, on as many states as the prior and the data need."""
