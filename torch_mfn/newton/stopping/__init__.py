"""The convergence test of the general loop."""
