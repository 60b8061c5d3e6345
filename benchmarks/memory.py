"""A Newton step whose factors would take 2.4 GB, with and without a limit."""

from .measure import duration, figure, table
from .process import growth

_PREPARE = """
torch.manual_seed(0)
model = mfn.Chain(*(mfn.BandedLayer() for _ in range(1000)))
x, y = torch.randn(2, 100_000)
for limit in (None, 10**5):
    mfn.newton_step(model, x[:8], y[:8], memory_limit=limit)
"""
_CALL = "print(float(mfn.newton_step(model, x, y, memory_limit={}).norm()))"


def run() -> str:
    limits = {"none": None, "200 MB": 200_000_000, "50 MB": 50_000_000}
    results = {name: growth(_PREPARE, _CALL.format(limit)) for name, limit in limits.items()}
    norm, _, unlimited = results["none"]
    if not all(abs(other - norm) <= 1e-8 * norm for other, _, _ in results.values()):
        raise AssertionError(f"The steps differ: {results}")
    rows = [
        [name, f"{figure(size / 1e6)} MB", duration(seconds), figure(seconds / unlimited)]
        for name, (_, size, seconds) in results.items()
    ]
    return table(["memory_limit", "the process grows by", "time", "ratio"], rows)
