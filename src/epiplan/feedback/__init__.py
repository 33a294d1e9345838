"""Closed-loop steering: a world, an observer and a controller, each with one step method, and the loop over them."""
