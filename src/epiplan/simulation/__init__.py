"""Expression graphs compiled for CasADi, and the fixed-step integrators that solvers search with."""
