"""The calls that analyse one sample: the trees, the contrasts and the logistic tests."""
