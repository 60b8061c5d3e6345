"""Speed and memory, beside the peers. `make bench` runs all and rewrites docs/performance.md."""
