"""Generalised stochastic Petri nets (GSPNs), solved as a CTMC or by discrete-event simulation.

Start with `net`, which holds `PetriNet`.

- `description` and `transitions` hold and check what the user gives.
- `parser`, `expressions` and `stack_machine` parse, rewrite and evaluate expressions.
- `firing_rule` turns a net into arrays, and fires one transition.
- `reachability` builds the reachability graph, `tangible` eliminates its vanishing markings to give
  the CTMC, and `measures` turns expressions into rewards on that chain.
- `simulation` estimates the long run instead, with the compiled event loop in `token_game`.
- `rare_firings`, `firing_counts` and `excursions` estimate the error that a simulation has from
  transitions that fire seldom or never.
- `canonical` gives a key that ignores names, by which isomorphic nets are usually recognised.
- `boundedness` and `errors` explain why a net has no answer.
- `formats` reads and writes files, and `dot` draws a net.

These terms are shared:

- A marking is vanishing if an immediate transition is enabled in it, and tangible otherwise. A
  timeless trap is a set of vanishing markings that the net never leaves.
- A transition's speed is its rate if it is timed, and its weight if it is immediate. Its label is
  its index in `net.transitions`. A delay is a firing time that is given as a distribution.
- Code is an expression in postfix form, as a tuple of `parser.Op`. A program is code that has been
  assembled for `stack_machine`.
- A measure is an expression in long-run means: X(transition) is a throughput, E(expression) an
  expectation, and P(condition) a probability.
"""
