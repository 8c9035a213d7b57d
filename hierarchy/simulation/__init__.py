"""Monte Carlo simulation of a plant, written from its rules and not from its chain."""
