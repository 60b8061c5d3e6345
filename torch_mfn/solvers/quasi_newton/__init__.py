"""A quasi-Newton method for one target of a black box, at a few NumPy calls for a step.

It is for a residual with no surrogate, and for one target alone, where torch's overhead could be
most of the time. It only ever claims a clear success, and leaves all else to `iteration/`.
"""
