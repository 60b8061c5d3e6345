"""Fit two material constants to measured temperatures, by gradients through a black box.

It needs `pip install scikit-fem`, which knows nothing of torch.
"""

import numpy as np
import skfem
import torch
from skfem.helpers import dot, grad

import torch_mfn as mfn

mesh = skfem.MeshTri.init_circle(2)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
free = mesh.interior_nodes()
form = skfem.LinearForm(lambda v, w: (w.a + w.b * w.u**2) * dot(grad(w.u), grad(v)) - 8 * v)


def balance(temperatures, constants):
    u = basis.zeros()
    u[free] = temperatures
    return form.assemble(basis, u=basis.interpolate(u), a=constants[0], b=constants[1])[free]


solver = mfn.Solver(mfn.Simulator(balance))
start = torch.zeros(len(free), dtype=torch.float64)
truth = torch.tensor([1.2, 0.7], dtype=torch.float64)
measured = solver.solve(0, start, context=truth).x


def misfit(constants):
    return solver.solve(0, start, context=constants, differentiable=True).x - measured


# These are steps of Gauss and Newton. Any optimiser of torch would do as well.
constants = torch.ones(2, dtype=torch.float64)
for _ in range(5):
    slopes = torch.autograd.functional.jacobian(misfit, constants)
    constants = constants - torch.linalg.lstsq(slopes, misfit(constants)).solution

print(f"constants: {np.round(constants.tolist(), 6)}, in {solver.evaluations} evaluations")
print(f"largest error: {(constants - truth).abs().max():.1e}")
