"""Searches that propose plans. The verifier decides what is true of them."""
