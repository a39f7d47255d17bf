"""The logistic regression tests for DIF: the classical one for groups, and the extended one."""
