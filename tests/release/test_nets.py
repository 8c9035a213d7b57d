"""A net that release 0.1.0 wrote reads as the net that was written."""

import math
from pathlib import Path

import submodels as sm

NET = sm.PetriNet(
    {"raw parts": 5, "make": 0},
    [
        sm.Timed(
            "make",
            rate='#"raw parts" / 2 + Mod[-1, 3 + #make]',
            servers=math.inf,
            inputs={"raw parts": 1},
            outputs={"make": 1},
            guard="#make / 2 < 1.5",
        ),
        sm.Timed("ship", rate=5e-5, servers=2, inputs={"make": "Min[#make, 2, 3]"}),
        sm.Immediate("scrap", weight="#make / 4", priority=0, inputs={"make": 3}),
    ],
    measures={"throughput": "X(ship)", "wait": "E(#make / 2) / X(ship)"},
    capacities={"make": 4},
    time_unit="min",
)


def test_it_reads_back_equal():
    assert sm.read_net(Path(__file__).parent / "v0_1_0/net.pnpro") == NET
