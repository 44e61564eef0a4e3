"""Sites: how a batch of factors turns cavities into moments."""
