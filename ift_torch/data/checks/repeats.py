"""Persons who have several rows, for several attempts or waves, or from a bootstrap.

They are fewer than the rows, and their rows are not independent.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy, joined
from ift_torch.errors import counted

# A value that has more rows than this names a group rather than a person.
MOST_ROWS_PER_PERSON = 20
FEWEST_PERSONS = 10
# Among many persons, this share may have the same name as another.
SHARE_OF_NAMESAKES = 0.2
# Tables that were stacked share their labels too, and a few of those rows agree by chance.
FEWEST_COPIES = 5
LEAST_SHARE_OF_COPIES = 0.9

# These match a column's name with all but its letters taken out.
_WHO = (
    "student|stud|stu|pupil|person|participant|respondent|subject|subj|user|candidate|examinee"
    "|learner|child|patient"
)
_PERSON = re.compile(
    rf"(?:p|id|cnt|sis)?(?:{_WHO})(?:id|no|nr|num|number|code|name)?"
    r"|[ps]?id(?:number)?|sisid|login(?:id)?"
    r"|email(?:address)?|(?:full)?name|(?:prolific|worker)p?id"
)
_OCCASION = re.compile(
    r"(?:attempt|wave|occasion|time(?:point)?|visit|session|round|cycle|year|term|trial)"
    r"(?:no|nr|number|id)?"
)


def is_named_like_a_person(name: object) -> bool:
    return bool(_PERSON.fullmatch(_letters_of(name)))


def is_named_like_an_occasion(name: object) -> bool:
    """True for "wave" or "attempt_no", but not for "trial1" and "trial2", which may be items."""
    return bool(_OCCASION.fullmatch(_letters_of(name))) and not re.search(r"\d", str(name))


def repeated_persons(
    ids: pd.Series,
    within: Sequence[pd.Series],
    occasions: Sequence[pd.Series] = (),
    *,
    is_index: bool = False,
) -> list[str]:
    """A warning if persons have several rows.

    Args:
        ids: Each row's person.
        within: Columns in which the IDs may start again, such as the country or the school.
        occasions: Columns that may tell a person's rows apart, such as the wave.
        is_index: Whether the IDs are the responses' index rather than a column.
    """
    if ids.is_unique:
        return []
    columns = {position: column.array for position, column in enumerate([ids, *within])}
    persons = pd.DataFrame(columns)[ids.notna().to_numpy()]
    n_rows = len(persons)
    n_persons = len(persons.drop_duplicates())
    are_names = _letters_of(ids.name).endswith("name")
    n_harmless = SHARE_OF_NAMESAKES * n_rows if are_names else 0
    are_groups = n_rows > MOST_ROWS_PER_PERSON * n_persons or n_persons < FEWEST_PERSONS
    if n_rows - n_persons <= n_harmless or are_groups:
        return []

    ways: list[str] = ["If they are the same persons, keep one row for each"]
    for occasion in occasions:
        if not persons.assign(occasion=pd.Series(occasion.array)).duplicated().any():
            ways.append(Message("screen each apart with ", Remedy("by", [occasion.name])))
            break
    as_clusters = Remedy("index_as_clusters") if is_index else Remedy("clusters", [ids.name])
    ways.append(Message("or keep their rows together with ", as_clusters))
    warning = Message(
        f"{ids.name!r} is repeated: {counted(n_rows, 'row')} hold {counted(n_persons, 'person')}. "
        "Taken as so many persons, they give false flags. ",
        joined(ways, ", "),
        ". If its values only start again in each school or country, all is well.",
        kind="repeated_persons",
    )
    return [warning]


def resampled_persons(
    index: pd.Index, columns: Iterable[np.ndarray], clusters: np.ndarray | None = None
) -> list[str]:
    """A warning if the rows that share a label of the index are copies, as in a bootstrap sample.

    Args:
        index: The label of each row.
        columns: Every item and every covariate, as numbers.
        clusters: Each row's cluster. Copies that lie in one cluster are allowed for.
    """
    if index.is_unique:
        return []
    labels, _ = pd.factorize(index, use_na_sentinel=False)
    _, first_rows = np.unique(labels, return_index=True)
    repeats = np.flatnonzero(first_rows[labels] != np.arange(len(index)))
    originals = first_rows[labels[repeats]]
    if clusters is not None and (clusters[repeats] == clusters[originals]).all():
        return []

    is_copy = np.ones(len(repeats), dtype=bool)
    for column in columns:
        are_gaps = np.isnan(column[repeats]) & np.isnan(column[originals])
        is_copy &= (column[repeats] == column[originals]) | are_gaps
        if is_copy.sum() < max(FEWEST_COPIES, LEAST_SHARE_OF_COPIES * len(repeats)):
            return []
    warning = Message(
        f"{is_copy.sum():,} of the {len(index):,} rows repeat another row and its index, as in a "
        "bootstrap sample. The tests take each copy for a new person, and so give false flags. To "
        "see how stable the trees are, use ift.stability, which draws without replacement. If the "
        "copies must stay, keep them together with ",
        Remedy("index_as_clusters"),
        ".",
        kind="resampled_persons",
    )
    return [warning]


def _letters_of(name: object) -> str:
    return re.sub("[^a-z]", "", str(name).casefold())
