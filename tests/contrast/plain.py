"""One contrast at a time, by loops over strata and persons."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats


def strata_of(score, is_plain_sum):
    if is_plain_sum:
        return score
    return np.searchsorted(np.quantile(score, np.arange(1, 25) / 25), score)


def log_odds_ratio(persons, weights):
    """`persons` has the columns points, stratum and focal."""
    ahead = behind = 0.0
    cuts = persons.attrs["cuts"]
    points, strata, focal = (persons[name].to_numpy() for name in ("points", "stratum", "focal"))
    for stratum in np.unique(strata):
        w = weights * (strata == stratum)
        for cut in cuts if w.sum() else ():
            high = points >= cut
            ahead += w[focal & high].sum() * w[~focal & ~high].sum() / w.sum()
            behind += w[focal & ~high].sum() * w[~focal & high].sum() / w.sum()
    return np.log(ahead / behind)


def sandwich(persons, weights, clusters):
    """By numerical derivatives, one cluster at a time."""
    labels = np.unique(clusters)
    slopes = []
    for label in labels:
        nudge = 1e-5 * weights * (clusters == label)
        change = log_odds_ratio(persons, weights + nudge) - log_odds_ratio(persons, weights - nudge)
        slopes.append(change / 2e-5)
    return np.sqrt(np.sum(np.square(slopes)) * len(labels) / (len(labels) - 1))


def mantel_p_value(persons):
    excess = variance = 0.0
    for _, stratum in persons.groupby("stratum"):
        n = len(stratum)
        n_focal = stratum["focal"].sum()
        if n > 1:
            excess += stratum.query("focal")["points"].sum() - n_focal * stratum["points"].mean()
            variance += n_focal * (n - n_focal) / n * stratum["points"].var(ddof=1)
    return stats.chi2.sf(excess**2 / variance, 1)


def mean_difference(persons, weights):
    gaps = []
    shares = []
    for _, stratum in persons.assign(weight=weights).groupby("stratum"):
        focal = stratum[stratum["focal"]]
        reference = stratum[~stratum["focal"]]
        if len(focal) and len(reference):
            means = [
                np.average(side["points"], weights=side["weight"]) for side in (focal, reference)
            ]
            gaps.append(means[0] - means[1])
            shares.append(focal["weight"].sum())
    return np.average(gaps, weights=shares)


def curve_distance(persons, weights):
    categories = np.r_[0, persons.attrs["cuts"]]
    ranks = np.searchsorted(categories, persons["points"])
    score = stats.zscore(persons["score"].to_numpy())
    focal = persons["focal"].to_numpy()

    def log_chances(coefficients, side):
        line = coefficients[side] + coefficients[2 + side] * score
        adjacent = line[:, None] + np.r_[0, coefficients[4:]]
        return special.log_softmax(np.c_[0 * score, adjacent.cumsum(axis=1)], axis=1)

    def loss(coefficients):
        return -weights @ log_chances(coefficients, 1 * focal)[np.arange(len(ranks)), ranks]

    best = optimize.minimize(loss, np.zeros(2 + len(categories))).x
    gaps = (np.exp(log_chances(best, 1)) - np.exp(log_chances(best, 0))) @ categories
    return np.sqrt(np.average(gaps[focal] ** 2, weights=weights[focal])) / categories[-1]


def persons_of(row, responses, covariates, scores, is_plain_sum):
    """The persons of one row of the table of contrasts, with their index."""
    saw = responses[row.item].notna()
    score = scores.loc[saw, row.item].to_numpy()
    levels = covariates.loc[saw, row.variable]
    persons = pd.DataFrame(
        {
            "points": responses.loc[saw, row.item],
            "score": score,
            "stratum": strata_of(score, is_plain_sum),
            "focal": levels == row.focal,
        }
    )
    is_reference = levels.notna() if row.reference == "rest" else levels == row.reference
    persons = persons[persons["focal"] | is_reference]
    persons.attrs["cuts"] = np.unique(responses.loc[saw, row.item])[1:]
    return persons
