"""A classical method for one target of a black box, on the host, at a few NumPy calls for a step.

It is for a residual with no surrogate, which may be so cheap that torch's overhead would be all.
It only ever claims a clear success. Whatever else happens is left to the loop in `iteration/`.
"""
