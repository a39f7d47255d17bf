"""Write the schema and the sample files of the present format: python -m tests.storage.new_fixtures

Files that exist are left alone, since those of a released format must never be made again.
"""

import json

import numpy as np

import ift_torch as ift
from ift_torch.model.record import Record
from ift_torch.storage.documents import FORMAT_VERSION
from tests.helpers import DECLARED, FORMATS, ROOT, mixed_sample
from tests.storage.test_storage import shape_of

N_PERSONS = 720
N_KEPT_PERSONS = 40


def contents():
    """The text of each file, by the pattern of its name. They use most of the format."""
    responses, covariates = mixed_sample(N_PERSONS, 10, seed=1, gaps=True, n_categories=FORMATS)
    names = list(responses.columns)
    school = np.arange(N_PERSONS) % 24
    options = {
        "subscales": {"first": names[:5], "second": names[5:]},
        "anchors": names[1:],
        "clusters": school,
        "weights": covariates.assign(weight=1 + school % 3)["weight"],
        "replicates": ift.Replicates.from_zones(school // 2, school % 2),
        "min_leaf": 40,
        **DECLARED,
    }
    result = ift.review(responses, covariates, **options)
    by = np.where(np.arange(N_PERSONS) < N_PERSONS / 2, "north", "south")
    groups = ift.review(responses[names[:5]], covariates, by=by, n_permutations=400, **DECLARED)

    persons = responses.join(covariates)[:N_KEPT_PERSONS]
    scores = result.matching_scores(persons)
    persons = persons.assign(score=scores["q1"], expected=result.predict(persons, scores)["q1"])
    return {
        "schema-format-{}.json": json.dumps(shape_of(Record), indent=1) + "\n",
        "result-format-{}.json": result.to_json(),
        "groups-format-{}.json": groups.to_json(),
        "persons-format-{}.csv": persons.to_csv(index=False, lineterminator="\n"),
    }


if __name__ == "__main__":
    for pattern, text in contents().items():
        path = ROOT / "tests/fixtures" / pattern.format(FORMAT_VERSION)
        if path.exists():
            print(f"{path.name} exists, and is left as it is.")
        else:
            path.write_text(text, encoding="utf-8")
