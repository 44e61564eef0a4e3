"""EP whose sites are worked out where their data live."""
