"""Inference for a scenario with [drift] and [fit]: an extended Kalman filter and smoother on the compiled graph."""
