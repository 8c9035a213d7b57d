"""The analyses of a reward model: each takes a `Question` and returns a Dataset."""
