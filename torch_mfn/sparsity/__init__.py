"""Combinatorics on the pattern of a matrix: colouring its rows, and ordering it into a band."""
