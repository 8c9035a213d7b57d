"""Speed and memory, as ratios measured in one run: `make bench`, or `make bench ONLY=name`."""
