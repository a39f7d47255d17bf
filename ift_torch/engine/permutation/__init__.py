"""Permutation tests: what is shuffled, the draws, and their p-values."""
