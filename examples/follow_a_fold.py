"""Find the load at which a reacting cylinder ignites, by following its steady states round a fold.

It needs `pip install scikit-fem`. This is Frank-Kamenetskii's problem, whose exact critical load
is 2.
"""

import numpy as np
import skfem
from skfem.helpers import dot, grad

import torch_mfn as mfn

mesh = skfem.MeshTri.init_circle(3)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
free = mesh.interior_nodes()
form = skfem.LinearForm(lambda v, w: dot(grad(w.u), grad(v)) - w.load * np.exp(w.u) * v)
neighbours = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)[free][:, free]


def balance(temperatures, load):
    u = basis.zeros()
    u[free] = temperatures
    return form.assemble(basis, u=basis.interpolate(u), load=load[0])[free]


solver = mfn.Solver(mfn.Simulator(balance), sparsity=neighbours)
branch = solver.follow(np.zeros(len(free)), start=1.5, stop=3)
print(f"It turns at {branch.folds[0]:.6f}, and returns to {branch.parameter[-1]:g}.")
print(f"evaluations: {branch.evaluations} for {len(branch.x)} points")
errors = [abs(balance(x, [p])).max() for x, p in zip(branch.x, branch.parameter, strict=True)]
print(f"largest error: {max(errors):.1e}")
