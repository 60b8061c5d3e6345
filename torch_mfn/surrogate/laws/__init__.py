"""Learning the local law of a large field, from a few evaluations of it."""
