"""Running tasks on several cores, and keeping their results.

Start with `dispatch`, which hands tasks to joblib's `workers`. `cache` keeps solutions on disk.
What a result rests on is known from two sides: `fingerprint` walks the user's code and values, and
`traces` watches what a running task reads. `packages` tells the user's code from installed code,
and `references` finds what it refers to.
"""
