"""Data without DIF, on which a comparison of named groups is likeliest to go wrong.

Each design gives the arguments of `ift.contrasts`, for items of one of the `FAMILIES`.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

import ift_torch as ift

FAMILIES = ("2PL", "3PL", "Ratings")
N_PERSONS = 5000
N_SCHOOLS = 150
PUPILS_PER_SCHOOL = 25

Arguments = dict[str, Any]


def responses(
    generator: np.random.Generator,
    family: str,
    abilities: np.ndarray,
    n_items: int,
    shifts: Any = 0,
) -> pd.DataFrame:
    """Slopes run from 0.5 to 2. Ratings have five categories, by Samejima's graded model."""
    slopes = np.exp(generator.uniform(np.log(0.5), np.log(2), n_items))
    difficulties = generator.uniform(-1.5, 1.5, n_items)
    noise = generator.logistic(size=(len(abilities), n_items)) / slopes
    latent = abilities[:, None] - shifts + noise
    if family == "Ratings":
        points = np.digitize(latent - difficulties / 2, [-1.5, -0.5, 0.5, 1.5])
    else:
        points = latent > difficulties
    if family == "3PL":
        points |= generator.random(points.shape) < generator.uniform(0.1, 0.3, n_items)
    return pd.DataFrame(points.astype(float)).add_prefix("q")


def two_groups(seed: int, family: str, n_items: int = 20, gap: float = 0) -> Arguments:
    """Two fifths of the persons are focal, and `gap` SDs less able."""
    generator = np.random.default_rng(seed)
    is_focal = generator.random(N_PERSONS) < 0.4
    abilities = generator.normal(size=N_PERSONS) - gap * is_focal
    return {
        "responses": responses(generator, family, abilities, n_items),
        "covariates": pd.DataFrame({"focal": is_focal}),
    }


def withheld(seed: int, family: str, n_items: int, gap: float = 0) -> Arguments:
    """The focal group was not given one item."""
    data = two_groups(seed, family, n_items, gap)
    data["responses"].loc[data["covariates"]["focal"], "q0"] = np.nan
    return data


def omitting(seed: int, family: str, gap: float = 0) -> Arguments:
    """The focal group omits 30% of eight items, at random."""
    data = two_groups(seed, family, 8, gap)
    draws = np.random.default_rng([seed, 1]).random(data["responses"].shape)
    is_omitted = (draws < 0.3) & data["covariates"].to_numpy()
    return data | {"responses": data["responses"].mask(is_omitted)}


def two_anchors(seed: int, family: str, gap: float = 0) -> Arguments:
    return two_groups(seed, family, gap=gap) | {"anchors": ["q0", "q1"]}


def two_forms(seed: int, family: str) -> Arguments:
    """Each group has ten items of its own, and ten link items are compared."""
    data = two_groups(seed, family, 30)
    is_focal = data["covariates"]["focal"]
    data["responses"].loc[is_focal, "q10":"q19"] = np.nan
    data["responses"].loc[~is_focal, "q20":] = np.nan
    return data


def countries(seed: int, family: str) -> Arguments:
    """Ten countries, whose mean abilities span 1.5 SD."""
    generator = np.random.default_rng(seed)
    country = np.arange(N_PERSONS) % 10
    abilities = generator.normal(size=N_PERSONS) + country / 6 - 0.75
    return {
        "responses": responses(generator, family, abilities, 24),
        "covariates": {"country": country},
    }


def schools(seed: int, family: str, n_focal: int, design: str) -> Arguments:
    """Abilities, weights and each item's difficulty (SD 0.3) vary between the schools.

    `design` is "none", "clusters", "zones" or "Fay". In every second data set the focal schools are
    paired with each other, as they are where they form a stratum of the sample.
    """
    generator = np.random.default_rng(seed)
    school = np.repeat(np.arange(N_SCHOOLS), PUPILS_PER_SCHOOL)
    order = np.arange(N_SCHOOLS) if seed % 2 else generator.permutation(N_SCHOOLS)
    abilities = 0.45 * generator.normal(size=N_SCHOOLS)[school]
    abilities += 0.89 * generator.normal(size=len(school))
    shifts = 0.3 * generator.normal(size=(N_SCHOOLS, 20))[school]
    weights = generator.lognormal(0, 0.4, N_SCHOOLS)[school]
    zone, half = np.divmod(school, 2)
    signs = hadamard(128)[1 + zone] * (2 * half[:, None] - 1)
    designs: dict[str, Arguments] = {
        "none": {},
        "clusters": {"clusters": school},
        "zones": {"replicates": ift.Replicates.from_zones(zone, half)},
        "Fay": {"replicates": ift.Replicates(weights[:, None] * (1 + 0.5 * signs), fay=0.5)},
    }
    return {
        "responses": responses(generator, family, abilities, 20, shifts),
        "covariates": {"focal": (order < n_focal)[school]},
        "weights": weights,
        **designs[design],
    }
