"""How a drive blends a network's value and Jacobian with its input. See `Stencil`."""

from .lanes import Pointer
from .plan import Entry
from .routines import inlined, routine


@inlined
def _parts(drive: Pointer, entry: Entry, i: int) -> tuple[Pointer, Pointer, Pointer]:
    """Where the own weight, the gate and the offset of row i lie."""
    site, channel = i // entry.channels, i % entry.channels
    own = drive + (entry.drive_at + site * entry.drive_step + entry.hidden + channel)
    return own, own + entry.channels, own + 2 * entry.channels


@routine
def blend(
    y: Pointer, band: Pointer, x: Pointer, drive: Pointer, entry: Entry, jacobian: bool
) -> None:
    width = jacobian * (entry.lower + entry.upper + 1)
    for i in range(entry.n):
        own, gate, offset = _parts(drive, entry, i)
        y[i] = own[0] * x[i] + gate[0] * y[i] + offset[0]
        for k in range(width):
            band[i * width + k] *= gate[0]
        if jacobian:
            band[i * width + entry.lower] += own[0]


@routine
def pull_back_blend(
    y: Pointer, band: Pointer, drive_grad: Pointer, x: Pointer, drive: Pointer,
    y_grad: Pointer, band_grad: Pointer, entry: Entry, jacobian: bool,
) -> None:  # fmt: skip
    """Replace the network's own `y` and `band` by their gradients, and `y_grad` by that of `x`."""
    width = jacobian * (entry.lower + entry.upper + 1)
    for i in range(entry.n):
        own, gate, _ = _parts(drive, entry, i)
        own_grad, gate_grad, offset_grad = _parts(drive_grad, entry, i)
        own_grad[0] += y_grad[i] * x[i]
        gate_grad[0] += y_grad[i] * y[i]
        offset_grad[0] += y_grad[i]
        y[i], y_grad[i] = gate[0] * y_grad[i], own[0] * y_grad[i]
        for k in range(i * width, (i + 1) * width):
            gate_grad[0] += band_grad[k] * band[k]
            band[k] = gate[0] * band_grad[k]
        if jacobian:
            own_grad[0] += band_grad[i * width + entry.lower]
