"""Buffered production lines in discrete time."""
