"""Runs tasks on several cores, and caches their results.

Start with `dispatch`, which hands tasks to the joblib pool of `workers`. `cache` keeps the
solutions of submodels on disk.

Two modules find what a result depends on, so that a stale one is not reused. `fingerprint` digests
the user's code and values without calling that code, and `traces` records what a running task
reads. `references` finds the names that code refers to, and `packages` tells the user's code from
installed code.

A digest is a hash of some content. A part is one function, class or variable of the user's, and its
label is the name under which its digest is kept. A trace lists the files that a task read and
wrote. A submodel is a small model whose solution, a set of named measures, a larger model uses.
"""
