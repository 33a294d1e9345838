"""The shapes that a plan may take, one file a kind."""
