"""Showing progress: as a bar in a terminal or a notebook, and elsewhere as a line now and then."""

import re
import sys
from typing import Any

from tqdm.auto import tqdm

# The seconds between the lines of a log.
_INTERVAL = 10.0


class _Lines:
    """A stream that makes a line of its own out of each state of a bar."""

    def __init__(self) -> None:
        self.last = ""

    def write(self, text: str) -> None:
        line = " ".join(text.split())
        if line and line != self.last:
            print(line, file=sys.stderr, flush=True)
            self.last = line

    def flush(self) -> None:
        pass


def progress_bar(layout: str, shown: bool, **options: Any) -> Any:
    """Return a bar of tqdm with this `bar_format`, on the standard error stream."""
    if "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty()):
        return tqdm(bar_format=layout, disable=not shown, mininterval=0.5, **options)
    return tqdm(
        bar_format=re.sub(r"\|\{bar\}\|", "", layout),
        disable=not shown,
        file=_Lines(),
        mininterval=_INTERVAL,
        miniters=0,
        position=0,
        **options,
    )
