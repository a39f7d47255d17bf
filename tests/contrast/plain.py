"""One contrast at a time, by loops over strata and persons.

A table of `entries` has a row for each person in each of their strata, with the columns points,
stratum, share and focal. Its index is the person, and so are those of weights and clusters.
"""

from functools import reduce

import numpy as np
import pandas as pd
from scipy import optimize, special, stats


def log_odds_ratio(entries, weights):
    ahead = behind = 0.0
    points, strata, focal = (entries[name].to_numpy() for name in ("points", "stratum", "focal"))
    weights = weights[entries.index] * entries["share"].to_numpy()
    for stratum in np.unique(strata):
        w = weights * (strata == stratum)
        for cut in entries.attrs["cuts"] if w.sum() else ():
            high = points >= cut
            ahead += w[focal & high].sum() * w[~focal & ~high].sum() / w.sum()
            behind += w[focal & ~high].sum() * w[~focal & high].sum() / w.sum()
    return np.log(ahead / behind)


def sandwich(entries, weights, clusters):
    """The variance, by numerical derivatives, one cluster at a time."""
    variance = 0.0
    for label in np.unique(clusters[entries.index]):
        nudge = 1e-5 * weights * (clusters == label)
        change = log_odds_ratio(entries, weights + nudge) - log_odds_ratio(entries, weights - nudge)
        variance += (change / 2e-5) ** 2
    return variance


def effective_clusters(persons, weights, clusters):
    """The smaller of the two groups' numbers."""
    totals = [
        pd.Series(weights[side.index]).groupby(clusters[side.index]).sum()
        for _, side in persons.groupby("focal")
    ]
    return min(total.sum() ** 2 / (total**2).sum() for total in totals)


def mantel_p_value(entries):
    excess = variance = 0.0
    for _, stratum in entries.query("share > 0").groupby("stratum"):
        share = stratum["share"]
        n = share.sum()
        n_focal = share[stratum["focal"].to_numpy()].sum()
        deviations = stratum["points"] - np.average(stratum["points"], weights=share)
        excess += (share * deviations * stratum["focal"]).sum()
        variance += n_focal * (n - n_focal) / n * (share * deviations**2).sum() / max(n - 1, 1)
    return stats.chi2.sf(excess**2 / variance, 1)


def mean_difference(entries, weights):
    gaps = []
    shares = []
    entries = entries.assign(weight=weights[entries.index] * entries["share"]).query("weight > 0")
    for _, stratum in entries.groupby("stratum"):
        focal = stratum[stratum["focal"]]
        reference = stratum[~stratum["focal"]]
        if len(focal) and len(reference):
            means = [
                np.average(side["points"], weights=side["weight"]) for side in (focal, reference)
            ]
            gaps.append(means[0] - means[1])
            shares.append(focal["weight"].sum())
    return np.average(gaps, weights=shares)


def expected_points(persons, weights, sides):
    """For each side, every person's expected points on that side's curve."""
    categories = np.r_[0, persons.attrs["cuts"]]
    ranks = np.searchsorted(categories, persons["points"])
    n_sides = sides.max() + 1

    def log_chances(coefficients, side, score):
        line = coefficients[side] + coefficients[n_sides + side] * score
        adjacent = line[:, None] + np.r_[0, coefficients[2 * n_sides :]]
        return special.log_softmax(np.c_[0 * score, adjacent.cumsum(axis=1)], axis=1)

    def loss(coefficients):
        of_persons = log_chances(coefficients, sides, persons["score"].to_numpy())
        return -weights[persons.index] @ of_persons[np.arange(len(ranks)), ranks]

    best = optimize.minimize(loss, np.zeros(2 * n_sides + len(categories) - 2)).x
    return lambda side, score: np.exp(log_chances(best, side, score)) @ categories / categories[-1]


def curve_gaps(persons, everyone, weights):
    """rmsd, rmsd_pooled and md_pooled."""
    by_side = expected_points(persons, weights, 1 * persons["focal"].to_numpy())
    pooled = expected_points(everyone, weights, np.zeros(len(everyone), dtype=int))
    focal = persons[persons["focal"]]
    score = focal["score"].to_numpy()
    to_reference = by_side(1, score) - by_side(0, score)
    to_pooled = by_side(1, score) - pooled(0, score)
    means = np.average([to_reference**2, to_pooled**2, to_pooled], 1, weights[focal.index])
    return [*np.sqrt(means[:2]), means[2]]


def expected_rank(difficulties, abilities):
    ranks = np.arange(len(difficulties) + 1)
    return special.softmax(np.outer(abilities, ranks) - np.cumsum([0, *difficulties]), 1) @ ranks


def item_equated(ranks, difficulties, anchors, item, in_points=np.asarray):
    """The sums for one item, from the `ranks` [items, persons] of those who saw it."""
    odds = [np.exp(-np.cumsum([0, *steps])) for steps in difficulties]
    others = [other for other in np.flatnonzero(anchors) if other != item]

    def expected_by_sum(seen):
        of_others = reduce(np.convolve, [odds[other] for other in seen], np.ones(1))
        weighted = np.arange(len(odds[item])) * odds[item]
        return np.convolve(of_others, weighted) / np.convolve(of_others, odds[item])

    with_all = expected_by_sum(others)
    sums = []
    for person in ranks.T:
        seen = [other for other in others if person[other] >= 0]
        expected = expected_by_sum(seen)[person[seen].sum() + person[item]]
        sums.append(np.interp(expected, with_all, in_points(np.arange(len(with_all)))))
    return np.array(sums)


def centres_of(score, n_steps, source):
    if source == "irt":
        return np.linspace(score.min(), score.max(), n_steps + 1)
    lowest, highest = np.floor(score.min()), np.ceil(score.max())
    spacing = max(1, round((highest - lowest) / n_steps))
    return np.arange(lowest, highest + spacing, spacing)


def shared(persons, centres):
    """Each person in each stratum, by nearness and with the tilt of their level."""
    means = persons.groupby("level", dropna=False)["score"].transform("mean")
    tilts = (means - persons["score"].mean()) / (persons["score"] - means).var(ddof=0)
    entries = []
    for stratum, centre in enumerate(centres):
        distances = persons["score"] - centre
        nearness = (1 - distances.abs() / (centres[1] - centres[0])).clip(lower=0)
        share = nearness * np.exp((-tilts * distances).clip(-1, 1))
        entries.append(persons.assign(stratum=stratum, share=share))
    return pd.concat(entries).query("share > 0")


def tables_of(row, responses, covariates, scores, source="sum"):
    """The entries and the persons of one row of a table of contrasts, and all with a known level.

    Where persons are shared, every item must be an anchor.
    """
    saw = responses[row.item].notna()
    everyone = pd.DataFrame(
        {
            "points": responses.loc[saw, row.item],
            "score": scores.loc[saw, row.item],
            "level": covariates.loc[saw, row.variable],
            "focal": covariates.loc[saw, row.variable] == row.focal,
        }
    )
    score = everyone["score"]
    if source == "sum":
        entries = everyone.assign(stratum=score, share=1.0)
    elif source == "outside":
        bands = np.searchsorted(np.quantile(score, np.arange(1, 25) / 25), score)
        entries = everyone.assign(stratum=bands, share=1.0)
    else:
        steps_seen = responses[saw].notna() @ (responses.nunique() - 1)
        entries = shared(everyone, centres_of(score, int(np.ceil(steps_seen.mean())), source))
    everyone["score"] = stats.zscore(score.to_numpy())

    def compared(table):
        levels = table["level"]
        is_reference = levels.notna() if row.reference == "rest" else levels == row.reference
        return table[table["focal"] | is_reference]

    tables = compared(entries), compared(everyone), everyone[everyone["level"].notna()]
    for table in tables:
        table.attrs["cuts"] = np.unique(everyone["points"])[1:]
    return tables
