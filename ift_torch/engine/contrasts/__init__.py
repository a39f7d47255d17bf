"""Focal against reference groups within strata of the score, for all items and groups at once.

Tables have the shape [..., K, T]: the counts of one group by response category and stratum. The
leading axes are I items and F focal groups, and perhaps replicates before those.
"""
