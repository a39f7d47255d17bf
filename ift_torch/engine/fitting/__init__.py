"""Fits of an item's model: the likelihood, Newton's method, and what is done under separation."""
