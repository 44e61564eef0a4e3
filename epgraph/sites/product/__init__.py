"""Sites that send a separate message to each entry that they touch."""
