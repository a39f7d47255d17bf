"""Which columns are items, and from their responses to points."""
