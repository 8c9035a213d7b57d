"""Generalised stochastic Petri nets."""
