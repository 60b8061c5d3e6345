"""Take implicit steps of nonlinear heat conduction, in a loop that the simulation owns.

It needs `pip install scikit-fem`. The solver has no function to call. It only says at which
temperatures it wants the heat balance next, as it would to a coupled code or a job queue.
"""

import numpy as np
import skfem
from skfem.helpers import dot, grad

import torch_mfn as mfn

STEP = 0.005
mesh = skfem.MeshTri.init_circle(3)
basis = skfem.Basis(mesh, skfem.ElementTriP1())
free = mesh.interior_nodes()
mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)[free][:, free]
balance = skfem.LinearForm(lambda v, w: w.u * v + STEP * (1 + w.u**2) * dot(grad(w.u), grad(v)))


def heat_before(temperatures):
    """The heat at each inner node, one step before it has these temperatures."""
    u = basis.zeros()
    u[free] = temperatures
    return balance.assemble(basis, u=basis.interpolate(u))[free]


solver = mfn.Solver(None, sparsity=mass)
state = 2 * np.exp(-8 * np.square(mesh.p[:, free]).sum(0))
errors = []
for _ in range(10):
    heat = mass @ state
    run = solver.begin(heat, state)
    while not run.done:
        (points,) = run.ask()
        run.tell([heat_before(point) for point in points])
    state = run.solution.x
    errors.append(abs(heat_before(state) - heat).max() / heat.max())

print("evaluations:", *(record.evaluations for record in solver.log))
print(f"largest error: {max(errors):.1e}")
