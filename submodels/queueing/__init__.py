"""Closed queueing networks in product form."""
