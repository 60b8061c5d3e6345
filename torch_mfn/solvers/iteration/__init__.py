"""The one loop under every solver, with its convergence test, its record and its restarts."""
