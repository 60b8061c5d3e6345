"""Solve many load cases of a nonlinear heat equation that scikit-fem assembles.

It needs `pip install scikit-fem`. Only the residual is assembled, and never a Jacobian.
"""

import numpy as np
import skfem
import torch
from skfem.helpers import dot, grad

import torch_mfn as mfn

mesh = skfem.MeshTri.init_circle(3)
basis, free = skfem.Basis(mesh, skfem.ElementTriP1()), mesh.interior_nodes()
form = skfem.LinearForm(lambda v, w: (1 + w.u**2) * dot(grad(w.u), grad(v)))


def load(temperatures):
    """The load at the inner nodes that holds them at these temperatures, with the rim at zero."""
    u = basis.zeros()
    u[free] = temperatures
    return form.assemble(basis, u=basis.interpolate(u))[free]


def typical_inputs(count):
    a, b = torch.tensor(mesh.p[:, free])
    shapes = torch.stack([a**0, a, b, a * b, a * a - b * b]) * (1 - a * a - b * b)
    return 0.6 * torch.randn(count, 5, dtype=torch.float64) @ shapes


# The nodes on the rim are no unknowns, which a negative index says.
unknown = np.full(mesh.nvertices, -1)
unknown[free] = np.arange(len(free))
graph = mfn.Graph.from_cells(unknown[mesh.t.T])

torch.manual_seed(0)
simulator = mfn.Simulator(load)
surrogate = mfn.fit(typical_inputs(16), simulator, domain=graph, steps=100)
print(surrogate.report)

truth = typical_inputs(16)
solution = mfn.root(simulator, simulator(truth), surrogate)
print(f"median evaluations: {solution.evaluations.median()}")
print(f"largest error: {(solution.x - truth).abs().max():.1e}")
