"""Print the rows of some jobs, without publishing them."""

import sys

from . import JOBS, run

if __name__ == "__main__":
    print(run(sys.argv[1:] or JOBS))
