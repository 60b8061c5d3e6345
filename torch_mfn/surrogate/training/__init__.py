"""Training chains and choosing among them: the loss, BFGS, successive halving, and resuming."""
