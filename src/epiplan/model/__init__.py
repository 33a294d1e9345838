"""Expressions, their graph, and the models, problems and plans made of them."""
