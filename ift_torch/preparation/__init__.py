"""What trees, contrasts and logistic tests all need first: a scorer, its anchors, the design."""
