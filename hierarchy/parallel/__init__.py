"""Runs tasks on several cores, and caches their results.

Start with `dispatch`, which hands tasks to the joblib pool of `workers`. `cache` keeps the
solutions of submodels on disk.

Two modules find what a result depends on, so that a stale one is not reused. `fingerprint` digests
the user's code and values without running them, and `traces` records what a running task reads.
`references` finds the names that code refers to, and `packages` tells the user's code from
installed code.
"""
