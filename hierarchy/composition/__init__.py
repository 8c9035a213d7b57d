"""The hierarchy itself: from configurations to submodels, solved once each, to rewards.

Start with `compose`. `resolver` calls `configure` and solves each distinct `submodel`; `sharing`
keeps the solutions for the length of a sweep; and `noise` adds the variance of processing.
`doubts` carries the submodels' errors into results, and `settling` says if the hierarchy is safe;
a model keeps what those need in `beneath`. `shapley` shares a loss among the units that are down.
"""
