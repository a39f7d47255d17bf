"""The decisions of an analysis: which split is tried, tested, kept or pruned.

`analysis.py` runs the whole of it, and is the place to start. In the order of a run:

    prepared, clusters, roster   the sample, made ready for counting and shuffling
    drawings                     how many permutations its tests may draw
    matching, purify             the score that each item is matched on
    item, split, candidate       an item's model, and the ways in which it could grow
    splitter                     fits, scans and tests many items at once, through the engine
    grow, waves                  the growing itself, and how its work is put into batches
    effects, sides, prune        how large a split's effect is, and which splits stay
    summary/                     the record of what was found

The letters in shapes such as [G, K, S] are listed in `ift_torch/engine/__init__.py`. The commonest
are G subgroups, K response categories, S levels of the matching score and P coefficients.
"""
