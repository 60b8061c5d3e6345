"""Band matrices: their storage, their solve as torch sees it, and their determinant."""
