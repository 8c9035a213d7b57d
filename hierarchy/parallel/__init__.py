"""Spreading work over processes, and not doing it twice.

Start with `dispatch`, the one way to joblib. `cache` keeps solutions on disk, under the digest that
`fingerprint` takes of an object and of the code behind it.
"""
