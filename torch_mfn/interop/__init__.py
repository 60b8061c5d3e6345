"""A model in the shapes that other libraries expect: SciPy's solvers and torch.distributions."""

from .preconditioner import as_preconditioner
from .transform import as_transform

__all__ = ["as_preconditioner", "as_transform"]
