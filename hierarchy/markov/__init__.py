"""Numerics on plain arrays: state-space search, steady state, transients and distributions."""
