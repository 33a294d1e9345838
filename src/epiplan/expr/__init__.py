"""Expressions: text to a syntax tree, then to a graph over flat vectors."""
