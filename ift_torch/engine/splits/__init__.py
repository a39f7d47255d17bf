"""The statistics of candidate splits: bounded from a few sums, and refitted where need be."""
