"""The numerics, on tensors: counting, fitting, searching splits, permutation tests and effects.

Shapes are written with these letters throughout.

    An item's model
        K      categories, ranked from 0
        S      levels of the matching score
        G      subgroups: sets of persons who share a curve
        P      coefficients
        W      1, or 2 with weights: first the persons, then the sums of their weights

    A leaf that may be split
        M      its subgroups
        C      its cells, M K S
        Q      the new coefficients that a split frees
        T      the cuts of a covariate
        F      the contributions whose sums over a side bound the statistic

    Batches
        I      items
        R      leaves, or their tests
        B      tables that are fitted together
        D      draws
        N      left sides of each leaf: T in a scan, T D in a test
        U      units that a test shuffles
        J      clusters that are dealt whole; in `effects/`, combinations of coefficients
"""
