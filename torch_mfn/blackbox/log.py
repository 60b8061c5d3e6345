"""What `Solver.log` holds for each solve."""

from dataclasses import dataclass

from torch_mfn.newton.solution import Status

from .sample import Sample

_PURPOSES = ("steps", "jacobian", "search", "test", "training")


@dataclass(frozen=True)
class Record:
    """How one target was solved.

    Attributes:
        status: How it ended.
        evaluations: All the calls of the residual that it took.
        spent: Those calls by their purpose: "steps", "jacobian" for finite differences, "search"
            for the pattern, "test" for the convergence test, and "training".
        start: The kind of start that it ended from, such as "x0", "interpolation" or "surrogate".
        jacobian: The source of the last Jacobian: "identity", "jacobian" for the user's function,
            "differences" or "surrogate". It is empty if the start needed none.
        training_seconds: The time of any training within it.
    """

    status: Status
    evaluations: int
    spent: dict[str, int]
    start: str
    jacobian: str
    training_seconds: float

    @staticmethod
    def of(sample: Sample) -> "Record":
        spent = {purpose: sample.spent[purpose] for purpose in _PURPOSES}
        return Record(
            sample.status,
            len(sample.history),
            spent,
            sample.start,
            sample.source,
            sample.training_seconds,
        )
