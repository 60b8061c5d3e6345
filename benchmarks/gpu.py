"""Check every CUDA kernel against the CPU, time it, and print a table to send to the project."""

import argparse
import platform
import sys
from importlib.metadata import version

import torch

import torch_mfn as mfn

from .measure import DTYPES, best_times, duration, table
from .workloads import WORKLOADS

# Dense matrices are formed only up to this many bytes.
_MOST_DENSE = 2**31


def _row(name, dtype, options):
    """Return whether the kernels agree with the CPU, the difference, and the three times."""
    ours, host = (WORKLOADS[name](options.batch, dtype, d) for d in (options.device, "cpu"))

    def on_device():
        with mfn.use_backend("triton"):
            return ours.run()

    expected = host.run()
    error = float((on_device().cpu() - expected).abs().max() / expected.abs().max())
    contenders = {"GPU": on_device, "CPU": host.run}
    if ours.dense and expected.nbytes * expected.shape[-1] <= _MOST_DENSE:
        matrices, sides = ours.dense()
        contenders["dense"] = lambda: torch.linalg.solve(matrices, sides)
    times = best_times(contenders)
    cells = [duration(times[key]) if key in times else "" for key in ("GPU", "CPU", "dense")]
    return error <= (1e-8 if dtype == torch.float64 else 2e-3), [f"{error:.0e}", *cells]


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--device", default="cuda")
    options, rows = parser.parse_args(arguments), []
    if options.device != "cpu" and not torch.cuda.is_available():
        parser.error("torch finds no GPU. Install its build for CUDA.")
    for name in options.names:
        for label, dtype in DTYPES.items():
            try:
                agrees, cells = _row(name, dtype, options)
            except Exception as error:
                agrees, cells = (
                    False,
                    [f"{type(error).__name__}: {str(error)[-200:]!r}", "", "", ""],
                )
            rows.append([name, label, "yes" if agrees else "**NO**", *cells])
            print(*rows[-1], file=sys.stderr)
    card = "no GPU" if options.device == "cpu" else torch.cuda.get_device_name(options.device)
    print(f"{card}; {platform.machine()}, {torch.get_num_threads()} threads; batch {options.batch}")
    print(", ".join(f"{name} {version(name)}" for name in ("torch-mfn", "torch", "triton")), "\n")
    print(table(["", "dtype", "agrees", "difference", "GPU", "CPU", "dense, on the GPU"], rows))
    return int(any(row[2] != "yes" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
