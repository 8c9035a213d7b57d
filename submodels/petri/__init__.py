"""Generalised stochastic Petri nets (GSPNs), solved as a CTMC or by discrete-event simulation.

Start with `net`, which holds `PetriNet`.

- `description` and `transitions` hold and check what the user gives.
- `parser`, `expressions` and `stack_machine` parse, rewrite and evaluate expressions.
- `firing_rule` turns a net into arrays, and fires one transition.
- `reachability` builds the reachability graph, `tangible` eliminates its vanishing markings to give
  the CTMC, and `measures` turns expressions into rewards on that chain.
- `simulation` estimates the long run instead, with the compiled event loop in `token_game`.
- `canonical` gives isomorphic nets one key.
- `boundedness` and `errors` explain why a net has no answer.
- `formats` reads and writes files, and `dot` draws a net.
"""
