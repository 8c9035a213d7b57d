"""`forecast`, the front door. Start there; `exact` and `simulated` give it the same variables."""
