"""What `fit` tells about a model."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Report:
    """Errors are root mean squares on the validation samples, relative to the data's spread.

    Attributes:
        architecture: The name of the chain that validation chose.
        forward_error: Of `model(x)` against y.
        inverse_error: Of `invert(model, y)` against x.
        contraction: The share of its error that one plain correction leaves, over random
            directions. Below about 0.3, `root` needs few evaluations. None without a residual.
        evaluations: How many samples the residual was given.
        training_samples: How many samples, or windows of long records, trained the model.
        validation_samples: How many were held out. If 0, the errors are those of training.
        failed_samples: How many inputs were left out because the residual was not finite.
        weights: The number of trained weights.
        steps: Optimiser steps, over all the chains that were tried.
        seconds: The time that training took, without the residual's.
        history: (step, training error, validation error), as the loss measures them.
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

    def __str__(self) -> str:
        errors = f"forward error {self.forward_error:.2%}, inverse error {self.inverse_error:.2%}"
        if self.contraction is not None:
            errors += f", contraction {self.contraction:.3f}"
        held = self.validation_samples
        return (
            f"{self.architecture}: {self.weights} weights, {self.steps} steps in "
            f"{self.seconds:.0f} s on {self.training_samples} samples, "
            f"{self.evaluations} evaluations of the residual\n"
            f"on {f'{held} held-out' if held else 'the training'} samples: {errors}"
        )
