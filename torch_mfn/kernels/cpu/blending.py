"""How a modulation blends a network's value and Jacobian with its input. See `NetworkShape`."""

from .layer_table import Entry
from .runtime.lanes import Pointer
from .runtime.routines import inlined, routine


@inlined
def _parts(modulation: Pointer, entry: Entry, i: int) -> tuple[Pointer, Pointer, Pointer]:
    """Return where the weight of the skip connection, the gate and the offset of row i lie."""
    site = i // entry.channels
    channel = i % entry.channels
    of_site = modulation + (entry.modulation_at + site * entry.modulation_step)
    skip = of_site + (entry.hidden + channel)
    return skip, skip + entry.channels, skip + 2 * entry.channels


@routine
def blend(
    y: Pointer, band: Pointer, x: Pointer, modulation: Pointer, entry: Entry, jacobian: bool
) -> None:
    width = jacobian * (entry.lower + entry.upper + 1)
    for i in range(entry.n):
        skip, gate, offset = _parts(modulation, entry, i)
        y[i] = skip[0] * x[i] + gate[0] * y[i] + offset[0]
        for k in range(width):
            band[i * width + k] *= gate[0]
        if jacobian:
            band[i * width + entry.lower] += skip[0]


@routine
def pull_back_blend(
    y: Pointer, band: Pointer, modulation_grad: Pointer, x: Pointer, modulation: Pointer,
    y_grad: Pointer, band_grad: Pointer, entry: Entry, jacobian: bool,
) -> None:  # fmt: skip
    """Replace the network's `y` and `band` by their gradients, and `y_grad` by that of `x`."""
    width = jacobian * (entry.lower + entry.upper + 1)
    for i in range(entry.n):
        skip, gate, _ = _parts(modulation, entry, i)
        skip_grad, gate_grad, offset_grad = _parts(modulation_grad, entry, i)
        skip_grad[0] += y_grad[i] * x[i]
        gate_grad[0] += y_grad[i] * y[i]
        offset_grad[0] += y_grad[i]
        y[i], y_grad[i] = gate[0] * y_grad[i], skip[0] * y_grad[i]
        for k in range(i * width, (i + 1) * width):
            gate_grad[0] += band_grad[k] * band[k]
            band[k] = gate[0] * band_grad[k]
        if jacobian:
            skip_grad[0] += band_grad[i * width + entry.lower]
