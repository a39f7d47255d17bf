"""From the stored model of each earlier format to that of the next."""

from typing import Any

Model = dict[str, Any]


def from_format_1(model: Model) -> Model:
    """Format 1 has 0/1 items, unweighted, and every test ran all its draws."""
    options, scoring = model["options"], model["scoring"]
    return model | {
        "options": options
        | {"scale": "auto", "steps": "common", "early_stop": False, "p_adjust": None},
        "scoring": scoring
        | {"difficulties": [None if each is None else [each] for each in scoring["difficulties"]]},
        "items": [_binary_item(item) for item in model["items"]],
        "steps": [
            step | {"n_draws": options["n_permutations"] or None, "mh_effect": None}
            for step in model["steps"]
        ],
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
        subgroup
        | {
            "bands": [
                [score, persons, correct / persons] for score, persons, correct in subgroup["bands"]
            ]
        }
        for subgroup in item["subgroups"]
    ]
    unknown = dict.fromkeys(("compared", "p_value", "p_adjusted"))
    return (
        item
        | unknown
        | {"subgroups": subgroups, "points": [0, 1], "lowest": 0, "steps": [], "label": ""}
    )


def from_format_2(model: Model) -> Model:
    """Format 2 is matched on a sum or an outside score, and has no shrunken effects, intervals or impact."""
    first_splits = model["first_splits"]
    return model | {
        "options": model["options"] | {"score_model": "sum"},
        "scoring": model["scoring"] | {"discriminations": []},
        "items": [item | {"own_score": []} for item in model["items"]],
        "steps": [step | {"shrunken": None, "threshold_range": None} for step in model["steps"]],
        "first_splits": first_splits and [split | {"shrunken": None} for split in first_splits],
        "impact": None,
    }


MIGRATIONS = {1: from_format_1, 2: from_format_2}
