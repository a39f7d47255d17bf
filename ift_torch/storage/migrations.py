"""From the stored model of each earlier format to that of the next.

Each function describes a released format as it was, so none of them follows later changes.
"""

import math
import re
from typing import Any

Model = dict[str, Any]

# Format 3 had no kinds of notes. The one that a report treats apart always began like this.
START_OF_SCORE_GAP_NOTE = "The sides of some flagged splits differ in the matching score"


def from_format_1(model: Model) -> Model:
    """Format 1 has 0/1 items, unweighted, and every test ran all its draws."""
    new_options = {"scale": "auto", "steps": "common", "early_stop": False, "p_adjust": None}
    new_in_steps = {"n_draws": model["options"]["n_permutations"] or None, "mh_effect": None}
    # An item had one difficulty, where it has one for each of its steps since.
    difficulties = [
        None if difficulty is None else [difficulty]
        for difficulty in model["scoring"]["difficulties"]
    ]
    return model | {
        "options": model["options"] | new_options,
        "scoring": model["scoring"] | {"difficulties": difficulties},
        "items": [_binary_item(item) for item in model["items"]],
        "steps": [step | new_in_steps for step in model["steps"]],
        "design": {
            "weighted": False,
            "std_errors": "model" if model["n_clusters"] is None else "sandwich",
            "n_replicates": None,
            "replicate_factor": None,
        },
        "first_splits": None,
    }


def _binary_item(item: Model) -> Model:
    subgroups = []
    for subgroup in item["subgroups"]:
        # A band held the number of correct responses, where it holds the mean points since.
        bands = [[score, n, n_correct / n] for score, n, n_correct in subgroup["bands"]]
        subgroups.append(subgroup | {"bands": bands})
    return item | {
        "subgroups": subgroups,
        "points": [0, 1],
        "lowest": 0,
        "steps": [],
        "label": "",
        "compared": None,
        "p_value": None,
        "p_adjusted": None,
    }


def from_format_2(model: Model) -> Model:
    """Format 2 has no abilities, shrunken effects, ranges of thresholds or impact."""
    first_splits = model["first_splits"]
    if first_splits is not None:
        first_splits = [split | {"shrunken": None} for split in first_splits]
    return model | {
        "options": model["options"] | {"score_model": "sum"},
        "scoring": model["scoring"] | {"discriminations": []},
        "items": [item | {"own_score": []} for item in model["items"]],
        "steps": [step | {"shrunken": None, "threshold_range": None} for step in model["steps"]],
        "first_splits": first_splits,
        "impact": None,
    }


def from_format_3(model: Model) -> Model:
    """Format 3 has its notes and warnings as plain text.

    It also lacks the provenance, the covariates' titles and the short texts of thresholds. Those
    fields are empty by default.
    """
    # All items were matched on one score.
    whole_test = {
        "name": None,
        "items": list(range(len(model["items"]))),
        "scoring": model["scoring"],
        "impact": _impact_with_ends(model),
    }
    return model | {
        "options": model["options"] | {"subscales": None, "anchors": None},
        "subscales": [whole_test],
        "notes": [_message(text) for text in model["notes"]],
        "warnings": [_message(text) for text in model["warnings"]],
    }


def _impact_with_ends(model: Model) -> Model | None:
    """Format 3 has the ends of a quartile only in its label, such as "> 20 and <= 24"."""
    if model["impact"] is None:
        return None
    levels = []
    for level in model["impact"]["levels"]:
        has_levels = model["covariates"][level["covariate"]]["scale"] in ("ordered", "unordered")
        ends = re.fullmatch(r"known|(?:> (.*?))?(?: and )?(?:<= (.*))?", level["label"])
        between = None if has_levels or ends is None else list(ends.groups(default=""))
        levels.append(level | {"between": between})
    return model["impact"] | {"levels": levels}


def _message(text: str) -> Model:
    kind = "score_gap" if text.startswith(START_OF_SCORE_GAP_NOTE) else ""
    return {"text": text, "kind": kind, "items": [], "parts": [text]}


def from_format_4(model: Model) -> Model:
    """Format 4 does not say whether the draws were sequential.

    It calls the tried splits "steps", and knows only two calls. All else that it lacks, such as the
    items' compositions and the later options, has a default that describes it.
    """
    return model | {
        "options": model["options"] | {"sequential": _was_sequential(model)},
        "tried_splits": model["steps"],
        "call": "screen" if model["screening"] else "fit",
    }


def _was_sequential(model: Model) -> bool:
    """Release 0.4.0 drew sequentially where it had chosen the number of draws for `p_adjust`."""
    options = model["options"]
    if model["version"] != "0.4.0" or not options["p_adjust"]:
        return False
    n_items = sum(_has_differing_responses(item) for item in model["items"])
    n_components = 2 if options["kind"] == "dif" else 1
    level = options["alpha"] / max(len(model["covariates"]), 1) / n_components / max(n_items, 1)
    chosen = max(1000, 5 * (math.ceil(1 / level - 1e-9) - 1))
    return bool(options["n_permutations"] == chosen)


def _has_differing_responses(item: Model) -> bool:
    return not (item["untestable"] or "").startswith(("no one ", "everyone "))


MIGRATIONS = {1: from_format_1, 2: from_format_2, 3: from_format_3, 4: from_format_4}
