"""What every other part speaks: models, problems, plans and results."""
