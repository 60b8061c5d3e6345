"""Tables in text.

`cells.py` cuts up a line, `heading.py` finds where the numbers start, and
`text_reader.py` has NumPy parse the rest.
"""
