"""Damped Newton steps for `iteration/loop.py`, and the solve of a whole model around them."""
