"""What `fit` tells about a model."""

import math
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Report:
    """Errors are root mean squares on the validation samples, relative to the data's spread.

    Attributes:
        architecture: The name of the chain that validation chose.
        forward_error: Of `model(x)` against y.
        inverse_error: Of `invert(model, y)` against x.
        contraction: The fraction of its error that one plain correction leaves, over random
            directions. Below about 0.3, `root` needs few evaluations. None without a residual.
        evaluations: How many samples the residual was given.
        training_samples: How many samples, or windows of long records, trained the model.
        validation_samples: How many were held out. If 0, the errors are those of training.
        failed_samples: How many inputs were left out because the residual was not finite.
        weights: The number of trained weights.
        steps: Optimiser steps, over all the chains that were tried.
        seconds: The time that training took, without the residual's.
        history: (step, training error, validation error), as the loss measures them.
        channels: The numbers at each site, as given or as found.
        reach: How many sites the best linear model needs to see. None for a model of your own.
        stiffness: How much more the map amplifies rough changes than smooth ones.
        expected_evaluations: What the errors predict that `root` will need for each solve.
        break_even: The solves after which `evaluations` are repaid, beside Anderson acceleration
            under a frozen or coloured Jacobian. It may be infinite.
        structure: The domain that was given or found, and the pattern of the Jacobian, in words.
        structure_evaluations: How many of the `evaluations` went to that and to the Jacobian.
        frozen_evaluations: What that rival needs for each solve, as measured on the surrogate.
        time_break_even: The solves after which the seconds of the evaluations and of training are
            repaid too, at the speed that the residual had in `fit`. It may be infinite.
    """

    architecture: str
    forward_error: float
    inverse_error: float
    contraction: float | None
    evaluations: int
    training_samples: int
    validation_samples: int
    failed_samples: int
    weights: int
    steps: int
    seconds: float
    history: tuple[tuple[int, float, float], ...] = field(repr=False)
    channels: int = 1
    reach: int | None = None
    stiffness: float | None = None
    expected_evaluations: float | None = None
    break_even: float | None = None
    structure: str | None = None
    structure_evaluations: int = 0
    frozen_evaluations: float | None = None
    time_break_even: float | None = None

    def __str__(self) -> str:
        errors = f"forward error {self.forward_error:.2%}, inverse error {self.inverse_error:.2%}"
        if self.contraction is not None:
            errors += f", contraction {self.contraction:.3f}"
        held = self.validation_samples
        left_out = f", {self.failed_samples} inputs left out" if self.failed_samples else ""
        lines = [
            f"{self.architecture}: {self.weights} weights, {self.steps} steps in "
            f"{self.seconds:.0f} s on {self.training_samples} samples, "
            f"{self.evaluations} evaluations of the residual{left_out}",
            f"on {f'{held} held-out' if held else 'the training'} samples: {errors}",
        ]
        if self.structure:
            lines.insert(
                1, f"{self.structure}, from {self.structure_evaluations} of those evaluations"
            )
        if self.expected_evaluations is not None:
            lines.append(f"expect about {self.expected_evaluations:.0f} evaluations for each solve")
        if self.frozen_evaluations is not None:
            evaluations, time = (
                "never" if solves == math.inf else f"after {solves:,.0f} solves"
                for solves in (self.break_even, self.time_break_even)
            )
            lines[-1] += f", where a frozen Jacobian needs {self.frozen_evaluations:.0f}"
            lines.append(f"it breaks even in evaluations {evaluations}, and in time {time}")
        return "\n".join(lines)
