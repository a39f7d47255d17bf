"""Tensors only: count tables, batched Newton, the candidate scan and the permutation test."""
