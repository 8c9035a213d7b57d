"""A resolver can serve the exact engine and a simulation in turn."""

import submodels as sm
from hierarchy.composition.resolver import Resolver
from hierarchy.model.up import Up


def test_one_configuration_keeps_its_own_names_after_a_canonical_solution():
    def cell(up):
        routes = {"gear": [{"mill": 1}], "shaft": [{"mill": 2}]}
        return sm.Shop({"mill": up["mill"]}, routes, pallets={"gear": 1, "shaft": 1}, cv=0)

    up, used = Up({"mill": 1}), Resolver(cell, n_jobs=1)
    used([up])
    assert "throughput.gear" in used.resolve_one(up)
    assert used.resolve_one(up) == Resolver(cell, n_jobs=1).resolve_one(up)
