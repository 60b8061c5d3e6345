"""The hidden layer of the network along a graph's edges, with one edge in each lane.

In plain torch, every operation on the hidden units would pass through memory. Here they never leave
the registers. `interface.HiddenLayer` says what is computed.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .network_kernels import saturated
from .runtime.lanes import Numbers, Pointer, Value, Vectors, reciprocal_root
from .runtime.launch import VECTOR_BYTES, Kernel, Task, tasks_for
from .runtime.packing import clear
from .runtime.routines import inlined

_INPUTS = 3
_VALUES = 2
_OUTPUTS = 8


@inlined
def _unit(x: Pointer, plane: int, bias: Value, weights: Pointer) -> tuple[Value, Value]:
    """Return a unit's input z, and `1 / sqrt(1 + z^2)`."""
    z = saturated(bias + weights[0] * x[0] + weights[1] * x[plane] + weights[2] * x[2 * plane])
    return z, reciprocal_root(1.0 + z * z)


@Kernel
def _forward(
    like: Pointer, task: Task, samples: int, blocks: int, hidden: int, bias_rows: int,
    inputs: Vectors, biases: Vectors, weights: Numbers, outputs: Vectors,
) -> bool:  # fmt: skip
    plane = samples * blocks
    for block in range(task.start, task.stop):
        for sample in range(samples):
            at = sample * blocks + block
            x = inputs + at
            y = outputs + at
            bias = biases + (sample % bias_rows * hidden * blocks + block)
            y0 = y1 = y2 = y3 = y4 = y5 = y6 = y7 = x[0] - x[0]
            for h in range(hidden):
                w = weights + h * (_INPUTS + _OUTPUTS)
                z, root = _unit(x, plane, bias[h * blocks], w)
                value = z * root
                slope = root * root * root
                y0 = y0 + w[3] * value
                y1 = y1 + w[4] * value
                y2 = y2 + w[5] * slope
                y3 = y3 + w[6] * slope
                y4 = y4 + w[7] * slope
                y5 = y5 + w[8] * slope
                y6 = y6 + w[9] * slope
                y7 = y7 + w[10] * slope
            y[0] = y0
            y[plane] = y1
            y[2 * plane] = y2
            y[3 * plane] = y3
            y[4 * plane] = y4
            y[5 * plane] = y5
            y[6 * plane] = y6
            y[7 * plane] = y7
    return True


@Kernel
def _backward(
    like: Pointer, task: Task, samples: int, blocks: int, hidden: int, bias_rows: int,
    inputs: Vectors, biases: Vectors, weights: Numbers, outputs_grad: Vectors,
    inputs_grad: Vectors, biases_grad: Vectors, weights_grad: Vectors,
) -> bool:  # fmt: skip
    """The gradients of the inputs and the biases must start as zeros."""
    plane = samples * blocks
    width = _INPUTS + _OUTPUTS
    sums = weights_grad + task.number * hidden * width
    clear(sums, hidden * width)
    for block in range(task.start, task.stop):
        for sample in range(samples):
            at = sample * blocks + block
            bias_at = sample % bias_rows * hidden * blocks + block
            x = inputs + at
            x_grad = inputs_grad + at
            y_grad = outputs_grad + at
            for h in range(hidden):
                w = weights + h * width
                w_grad = sums + h * width
                z, root = _unit(x, plane, biases[bias_at + h * blocks], w)
                value = z * root
                slope = root * root * root
                value_grad = slope_grad = z - z
                for k in range(_VALUES):
                    value_grad += w[_INPUTS + k] * y_grad[k * plane]
                    w_grad[_INPUTS + k] += value * y_grad[k * plane]
                for k in range(_VALUES, _OUTPUTS):
                    slope_grad += w[_INPUTS + k] * y_grad[k * plane]
                    w_grad[_INPUTS + k] += slope * y_grad[k * plane]
                z_grad = slope * (value_grad - 3.0 * slope_grad * value * root)
                biases_grad[bias_at + h * blocks] += z_grad
                for k in range(_INPUTS):
                    w_grad[k] += z_grad * x[k * plane]
                    x_grad[k * plane] += z_grad * w[k]
    return True


class HiddenLayer:
    """See `interface.HiddenLayer`. The edges are padded to a whole number of vectors."""

    def __init__(self, x: Tensor, bias: Tensor, weights: Tensor) -> None:
        self.lanes = VECTOR_BYTES // x.element_size()
        self.edges = x.shape[-1]
        self.x = self._padded(x)
        self.bias = self._padded(bias)
        self.weights = weights.contiguous()
        self.blocks = self.x.shape[-1] // self.lanes
        self.tasks = tasks_for(self.blocks, 32 * x.shape[1] * len(weights))

    def _padded(self, values: Tensor) -> Tensor:
        return pad(values.detach(), (0, -self.edges % self.lanes)).contiguous()

    def _launch(self, kernel: Kernel, *tensors: Tensor) -> None:
        sizes = self.x.shape[1], self.blocks, len(self.weights), len(self.bias)
        inputs = self.x, self.bias, self.weights
        kernel(self.x.dtype, self.lanes, self.blocks, self.tasks, 0, *sizes, *inputs, *tensors)

    def forward(self) -> Tensor:
        y = self.x.new_empty(_OUTPUTS, *self.x.shape[1:])
        self._launch(_forward, y)
        return y[..., : self.edges]

    def pull_back(self, y_grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x_grad = torch.zeros_like(self.x)
        bias_grad = torch.zeros_like(self.bias)
        sums = self.x.new_empty(self.tasks, *self.weights.shape, self.lanes)
        self._launch(_backward, self._padded(y_grad), x_grad, bias_grad, sums)
        return x_grad[..., : self.edges], bias_grad[..., : self.edges], sums.sum((0, 3))
