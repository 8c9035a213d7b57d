"""The analyses of a reward model: each takes a `Question` and returns a Dataset.

They check the user's axes, call the numerics in `markov`, and name what comes back. Start with
`transient`, the shortest.
"""
