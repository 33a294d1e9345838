"""Maximum likelihood: estimates, their intervals, and draws from them."""
