"""The judge: an independent replay of a plan, and the only maker of a Result."""
