"""From the stored model of each earlier format to that of the next."""

from typing import Any

Model = dict[str, Any]


def from_format_1(model: Model) -> Model:
    """Format 1 has 0/1 items, unweighted, and every test ran all its draws."""
    options, scoring = model["options"], model["scoring"]
    return model | {
        "options": options | {"scale": "auto", "steps": "common", "early_stop": False, "p_adjust": None},
        "scoring": scoring | {"difficulties": [None if each is None else [each] for each in scoring["difficulties"]]},
        "items": [_binary_item(item) for item in model["items"]],
        "steps": [step | {"n_draws": options["n_permutations"] or None, "mh_effect": None} for step in model["steps"]],
        "design": {
            "weighted": False,
            "std_errors": "model" if model["n_clusters"] is None else "sandwich",
            "n_replicates": None,
            "replicate_factor": None,
        },
        "first_splits": None,
    }


def _binary_item(item: Model) -> Model:
    subgroups = [
        subgroup | {"bands": [[score, persons, correct / persons] for score, persons, correct in subgroup["bands"]]}
        for subgroup in item["subgroups"]
    ]
    unknown = dict.fromkeys(("compared", "p_value", "p_adjusted"))
    return item | unknown | {"subgroups": subgroups, "points": [0, 1], "lowest": 0, "steps": [], "label": ""}


MIGRATIONS = {1: from_format_1}
