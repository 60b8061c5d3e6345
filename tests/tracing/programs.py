"""Programs of one sample, as users write them."""

import random
import re

import torch
from helpers import randn
from torch import nn
from torch.nn import functional as F

import torch_mfn as mfn

F64 = torch.float64


def assert_right_steps(model, function, x, tolerance=1e-9):
    """Compare with dense autograd: the fused step, the generated entries, and the tapes."""
    y = randn(*x.shape)
    with torch.no_grad():
        values = torch.stack([function(row.clone()) for row in x])
        torch.testing.assert_close(model(x), values)
        value, jacobian = model.linearize(x)
        steps = [mfn.newton_step(model, x, y), jacobian.solve(y - value)]
    value, jacobian = model.linearize(x.clone().requires_grad_())
    expected = torch.linalg.solve(mfn.testing.dense_jacobian(function, x), y - values)
    for step in (*steps, jacobian.solve(y - value)):
        assert (step - expected).norm() <= tolerance * expected.norm()


def structures(model):
    return [re.search(r"\((.*?)(, colours|\)$)", repr(layer))[1] for layer in model]


def paper(x, variant=False):
    for i in range(2):
        x[i % 2] *= x[(i + 1) % 2]
        if not (variant and i % 2):
            x[(i + 1) % 2] = torch.sin(x[(i + 1) % 2])
    return x


def laplacian(u):
    return F.pad(u, (1, 1)).diff(2)


def stepper(u, steps=5):
    for _ in range(steps):
        u = u + 0.1 * (laplacian(u) - u * (F.pad(u, (-1, 1)) - F.pad(u, (1, -1))))
    return u


def in_place(u):
    for _ in range(4):
        u[1:-1] += 0.1 * (u[2:] - 2 * u[1:-1] + u[:-2]).tanh()
    return u


def ghost_cells(x):
    u = torch.zeros(len(x) + 2, dtype=x.dtype)
    inside = F.pad(torch.ones_like(x), (1, 1))
    u[1:-1] = x
    for _ in range(4):
        u = inside * (u + 0.1 * (u.roll(1) + u.roll(-1)).sin())
    return u[1:-1]


def upwind(u):
    for _ in range(3):
        u = u - 0.1 * u * torch.where(u > 0, u - u.roll(1), u.roll(-1) - u)
        u[u > 9] = 9.0
    return u + 0.1 * (u > 0).to(u.dtype) * u


def leapfrog(u):
    before, u = u, u + 0.1 * laplacian(u.sin())
    for _ in range(6):
        before, u = u, before + 0.05 * laplacian(u.sin())
    return u


def verlet(state):
    x, v = state.chunk(2)
    a = laplacian(x) - x.sin()
    for _ in range(4):
        x = x + 0.1 * v + 0.005 * a
        old, a = a, laplacian(x) - x.sin()
        v = v + 0.05 * (old + a)
    return torch.cat([x, v])


def gauss_seidel(u):
    for i in range(1, len(u) - 1):
        u[i] = u[i] + 0.2 * (u[i - 1] + 1).sin() * (u[i + 1] + 1).cos()
    return u


def grid(x, steps=3):
    u = x.view(1, 1, -1, 4)
    kernel = x.new_tensor([[0, 1, 0], [1, -4, 1], [0, 1, 0]])[None, None]
    for _ in range(steps):
        u = u + 0.05 * F.conv2d(F.pad(u, (1, 1, 1, 1), mode="circular").tanh(), kernel)
    return u.flatten()


def graph(x):
    tails = torch.arange(len(x))
    heads = (5 * tails + 3) % len(x)
    flow = 0.1 * (x[heads] - x[tails]).sin()
    y = x.index_add(0, tails, flow).index_add(0, heads, flow, alpha=-1)
    return y.scatter_add(0, heads, 0.1 * y).index_put((tails[:3] // 2,), 0.1 * y[:3], True)


def matrices(x):
    n = len(x)
    a = torch.eye(n, dtype=x.dtype) + 0.2 * torch.ones(n - 2, dtype=x.dtype).diag(2)
    x = (a.to_sparse() @ x.sinh()) @ a
    x = torch.sparse.mm(a.T.to_sparse(), x[:, None])[:, 0]
    x = torch.linalg.solve(a, torch.einsum("ij,j->i", a.T, x).asinh())
    return torch.addmv(x, a, x, alpha=0.1)


def reductions(x):
    u = x.view(-1, 3)
    u = u + 0.1 * u.softmax(1) + 0.1 * u.norm(dim=1, keepdim=True) + 0.1 * u.amax(1, True)
    u = u + 0.1 * F.layer_norm(u, (3,)) + 0.05 * F.avg_pool1d(u[None], 3, 1, 1)[0]
    x = u.T.flatten().flip(0)
    return x + 0.1 * x.cumsum(0).sin() + 0.1 * x.mean() + 0.01 * x @ x


def solves(x):
    a = torch.eye(len(x), dtype=x.dtype) + 0.2 * torch.ones(len(x) - 1, dtype=x.dtype).diag(1)
    u = torch.linalg.solve_triangular(a, x[:, None].sinh(), upper=True)
    u = torch.linalg.lu_solve(*torch.linalg.lu_factor(a.flip(0)), u.asinh(), adjoint=True)
    return torch.cholesky_solve(u, a.T)[:, 0]


def resampled(x):
    u = x.view(1, 1, 4, 3)
    u = u + 0.1 * F.interpolate(F.avg_pool2d(u, (2, 1)), (4, 3), mode="bilinear")
    u = u[0] + 0.1 * F.interpolate(u[0, ..., :2].sin(), scale_factor=1.5)
    u = u + 0.1 * torch.cross(u, u.roll(1, 1).cos(), dim=2) + 0.1 * u.max(2, keepdim=True).values
    return u.flatten() + 0.1 * F.glu(x).repeat(2)


def copies(x):
    patches = F.unfold(x.view(1, 1, 3, 4), 3, padding=1).sin().sum(1)
    return (x.view(3, 4) + 0.05 * patches.view(3, 4)).T.reshape(-1)


def forces(x):
    def energy(u):
        return u.diff().cosh().sum() + torch.rot90(u.view(3, 4))[0].prod() + torch.var_mean(u)[0]

    return x + 0.02 * torch.func.grad(energy)(x) + 0.1 * x * (x.detach() // 1)


def normalised():
    torch.manual_seed(2)
    norms = nn.Sequential(nn.BatchNorm1d(4), nn.PReLU(), nn.GroupNorm(2, 4), nn.InstanceNorm1d(4))
    norms.double()(torch.randn(5, 4, 3, dtype=F64))
    cell, _ = nn.GRUCell(3, 3).double(), norms.eval()

    def program(x):
        u = x.view(4, 3) + 0.03 * norms(x.view(1, 4, 3))[0]
        return (u + 0.2 * cell(u.roll(1, 0), u)).flatten()

    return program


def network():
    torch.manual_seed(1)
    convolutions = nn.Conv1d(2, 4, 3, padding=1), nn.GELU(), nn.ConvTranspose1d(4, 2, 3, padding=1)

    class Block(nn.Sequential):
        def forward(self, u):
            return u + 0.3 * super().forward(u)

    return nn.Sequential(
        nn.Unflatten(0, (2, -1)), Block(*convolutions), nn.Flatten(0), nn.Softplus(),
        Block(nn.Linear(12, 5), nn.ELU(inplace=True), nn.Dropout(), nn.Linear(5, 12)),
    ).double().eval()  # fmt: skip


# Each takes n = 12.
PROGRAMS = {
    function.__name__: function
    for function in (
        stepper, in_place, ghost_cells, upwind, leapfrog, verlet, gauss_seidel, grid, graph,
        matrices, reductions, solves, resampled, copies, forces,
    )
} | {
    "fixed point": lambda x: 3 * x - stepper(x),
    "permutation": lambda x: x.flip(0).roll(2),
    "network": network(),
    "normalised": normalised(),
}  # fmt: skip


def random_program(seed, n):
    """Updates of random parts, with old values kept and used later. Its Jacobian is regular."""

    def program(x):
        draw, kept = random.Random(seed), [x.clone()]
        for _ in range(draw.randint(1, 6)):
            chosen = draw.sample(range(n), draw.randint(1, n))
            others, kind = [draw.randrange(n) for _ in chosen], draw.randrange(7)
            function = draw.choice([torch.sin, torch.tanh, torch.atan])
            if kind == 0:
                x = x[draw.sample(range(n), n)]
            elif kind == 1:
                x = x + 0.4 * function(x)
            elif kind == 2:
                x = x + 0.1 * function(x.roll(draw.randint(-2, 2)) * x.cos())
            elif kind == 3:
                x[chosen] += 0.1 * function(draw.choice(kept)[others])
            elif kind == 4:
                x[chosen[0]] = 2 * x[chosen[0]] + 0.1 * function(x[others].mean())
            elif kind == 5:
                a, b = x.tensor_split([draw.randint(1, n - 1)])
                x = torch.cat([a + 0.1 * function(b[0] * a.cos()), b.sinh() + 0.1 * a[-1].cos()])
            else:
                kept.append(function(x.clone()))
        return x

    return program
