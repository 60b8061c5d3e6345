"""Learning the local law of a large field, from a few evaluations of it.

`regression.py` has the steps of least squares, and `inference.py` takes them in turn, on the
`patches.py` of a domain and for its `medium.py`. `Solver` uses that directly, and `fit` through
`large_fields.py`.
"""
