"""Contrasts: the same comparison of named groups for every item, as technical reports have it."""
