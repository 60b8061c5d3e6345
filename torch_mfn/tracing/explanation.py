"""A plan in words, and a DAG as a drawing."""

import os
from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import torch

from torch_mfn.kernels import BandPattern
from torch_mfn.linalg.formats import MatrixFormat, band_multiply_adds, choose_format
from torch_mfn.tracing.graph import layering
from torch_mfn.tracing.graph.dag import Dag, dag_of, multiply, size_of, terms_in
from torch_mfn.tracing.recording.operations import label

from .program_layer import ProgramLayer
from .tape import Tape
from .traced_layer import TracedLayer

STAGES = ("recorded", "layered", "uniform")
# The limit on the edges that are drawn.
_MOST_EDGES = 5000
# The limit on the rows of the table.
_MOST_ROWS = 24
# The limit on the work of counting exactly.
_MOST_TERMS = 10**8
# A factor that spans more layers of the DAG's width than this is said to have no cut.
_LONG = 64


def explain(layers: Sequence[Any], tape: Tape | None, dtype: torch.dtype) -> str:
    """Return the table of `TracedChain.explain`, with the totals under it."""
    rows = [["layers", "structure", "colours", "multiply-adds", "ends at", ""]]
    start = 0
    for cells, group in groupby(layers, partial(_cells, dtype=dtype)):
        count = len(list(group))
        rows.append([f"{start}-{start + count - 1}" if count > 1 else str(start), *cells])
        start += count
    # The file is named only if the program spans several.
    if len({row[4].rpartition(":")[0] for row in rows[1:] if row[4]}) == 1:
        for row in rows[1:]:
            row[4] = row[4] and f"line {row[4].rpartition(':')[2]}"
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if len(table) > _MOST_ROWS:
        table[_MOST_ROWS - 4 : -3] = ["..."]
    structures = [
        layer._compression.structure for layer in layers if isinstance(layer, TracedLayer)
    ]
    lines = table + (["", *_totals(structures)] if len(structures) == len(layers) > 0 else [])
    return "\n".join(lines + (_about_dag(tape) if tape else []))


def _cells(layer: Any, dtype: torch.dtype) -> list[str]:
    if not isinstance(layer, ProgramLayer):
        return [type(layer).__name__, "", "", "", ""]
    programs = list[Any](layer.programs)
    place = os.path.basename(programs[-1].tape.nodes[0].line)
    note = ""
    parts = dict.fromkeys(part for part in layer.modules() if isinstance(part, TracedLayer))
    reasons = [found for part in parts if isinstance(found := part._generated(dtype), str)]
    slow = [f"no kernel, since {reason}" for reason in reasons[:1]]
    if not isinstance(layer, TracedLayer):
        return [layer.extra_repr(), "", "", place, *(slow or [""])]
    structure = layer._compression.structure
    if len(programs) > 1:
        note = f"{len(programs)} factors merged: {layer.note}"
    elif (length := len(programs[0].tape.nodes) - 1) > _LONG:
        note = f"{length} operations with no cut of n values between them"
    counts = str(layer._compression.count), f"{structure.multiply_adds:,}"
    return [str(structure), *counts, place, "; ".join(filter(None, [note, *slow]))]


def _totals(structures: list[MatrixFormat]) -> list[str]:
    planned = sum(part.multiply_adds for part in structures)
    first, exact = accumulating(structures)
    return [
        f"A step for n = {structures[0].n:,} takes {planned:,} multiply-adds, given the entries. "
        f"Accumulating first takes {'' if exact else 'about '}{first:,}."
    ]


def accumulating(structures: list[MatrixFormat]) -> tuple[int, bool]:
    """Return the multiply-adds to multiply out and solve, and whether that count is exact.

    Where counting would take long, the rows are taken to go on growing as they last did.
    """
    n = structures[0].n
    pattern = structures[0].pattern
    total = 0.0
    exact = True
    growth = 0.0
    row = n if pattern is None else pattern.nnz / n
    for structure in structures[1:]:
        factor = structure.pattern
        if exact and factor is not None and pattern is not None and total < _MOST_TERMS:
            total += terms_in(factor, pattern)
            pattern = multiply(factor, pattern)
            before = row
            row = n if pattern is None else pattern.nnz / n
            growth = row - before
        else:
            exact &= pattern is None and factor is None
            total += row * (n * n if factor is None else factor.nnz)
            row = n if factor is None else min(n, row + growth)
    if exact:
        return int(total) + choose_format(pattern, n).multiply_adds, True
    reach = n - 1 if row >= n else int(row / 2)
    return int(total) + band_multiply_adds(BandPattern(reach, reach), n), False


def _about_dag(tape: Tape) -> list[str]:
    if size_of(tape) > _MOST_EDGES:
        return []
    dag = dag_of(tape)
    dummies = layering.dummies_needed(dag)
    return [
        f"The DAG has {len(dag.levels):,} vertices and {dag.edges.nnz:,} edges. Edge splitting "
        f"makes it layered with {dummies:,} dummy {'vertex' if dummies == 1 else 'vertices'}."
    ]


def draw(tape: Tape, stage: str) -> str:
    """Return the Graphviz source of `TracedChain.to_dot`."""
    if stage not in STAGES:
        raise ValueError(f"stage is {stage!r}. Choose one of {STAGES}.")
    size = size_of(tape)
    if size > _MOST_EDGES:
        raise ValueError(
            f"The DAG has up to {size:,} edges, and over {_MOST_EDGES:,} cannot be read. "
            "Trace the program for a smaller n, or for fewer steps."
        )
    dag = dag_of(tape)
    labels = _labels(tape, dag)
    lines = ["digraph {", "  rankdir=BT"]
    if stage == "recorded":
        lines += [f'  v{i} [label="{label}"]' for i, label in enumerate(labels)]
        lines += [f"  v{tail} -> v{head}" for head, tail in zip(*dag.edges.nonzero(), strict=True)]
        return "\n".join([*lines, "}"])
    layered = layering.split_edges(dag)
    layered = layering.make_uniform(layered) if stage == "uniform" else layered
    for k, vertices in enumerate(layered.vertices):
        copies = np.isin(vertices, layered.vertices[k - 1] if k else [])
        for i, (vertex, copy) in enumerate(zip(vertices, copies, strict=True)):
            style = ", style=dashed" if copy else ""
            lines.append(f'  v{k}_{i} [label="{labels[vertex]}"{style}]')
        if k:
            edges = zip(*layered.factors[k - 1].nonzero(), strict=True)
            lines += [f"  v{k - 1}_{tail} -> v{k}_{head}" for head, tail in edges]
    return "\n".join([*lines, "}"])


def _labels(tape: Tape, dag: Dag) -> list[str]:
    labels = [f"x{i}" for i in range(tape.n)]
    for node in tape.nodes_of(dag.ids[tape.n :]):
        labels.append(label(node.step.function))
    for i, vertex in enumerate(dag.outputs):
        labels[vertex] = f"y{i} = {labels[vertex]}"
    return labels
