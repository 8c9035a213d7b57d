"""The union of the four kinds of Markov chain that the analyses accept."""

from hierarchy.markov.chains.continuous import Chain
from hierarchy.markov.chains.discrete import SlotChain
from hierarchy.markov.chains.timetabled import TimetabledChain
from hierarchy.markov.chains.varying import VaryingChain

AnyChain = Chain | SlotChain | VaryingChain | TimetabledChain
