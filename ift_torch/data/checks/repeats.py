"""Persons who have several rows, for several attempts or waves. They are fewer than the rows, and not independent."""

import re
from collections.abc import Sequence

import pandas as pd

from ift_torch.errors import counted, option

_WHO = "student|stud|stu|pupil|person|participant|respondent|subject|subj|user|candidate|examinee|learner|child|patient"
_PERSON = re.compile(
    rf"(?:p|id|cnt|sis)?(?:{_WHO})(?:id|no|nr|num|number|code|name)?|[ps]?id(?:number)?|sisid|login(?:id)?"
    r"|email(?:address)?|(?:full)?name|(?:prolific|worker)p?id"
)
_OCCASION = re.compile(
    r"(?:attempt|wave|occasion|time(?:point)?|visit|session|round|cycle|year|term|trial)(?:no|nr|number|id)?"
)
MOST_ROWS_EACH = 20  # a value with more names a group


def _bare(name: object) -> str:
    return re.sub("[^a-z]", "", str(name).casefold())


def is_named_like_a_person(name: object) -> bool:
    return bool(_PERSON.fullmatch(_bare(name)))


def is_named_like_an_occasion(name: object) -> bool:
    """Not trial1 and trial2, which may be items."""
    return bool(_OCCASION.fullmatch(_bare(name))) and not re.search(r"\d", str(name))


def repeated_persons(
    ids: pd.Series, within: Sequence[pd.Series], occasions: Sequence[pd.Series] = ()
) -> list[str]:
    """A warning, unless the columns `within`, such as the country or the school, tell the rows apart."""
    if ids.is_unique:
        return []
    keys = pd.DataFrame(dict(enumerate(each.array for each in (ids, *within))))[
        ids.notna().to_numpy()
    ]
    n_persons = len(keys.drop_duplicates())
    # Among many persons, a few have the same name.
    least = 0.2 * len(keys) if _bare(ids.name).endswith("name") else 0
    if len(keys) - n_persons <= least or len(keys) > MOST_ROWS_EACH * n_persons or n_persons < 10:
        return []
    telling = [
        each.name
        for each in occasions
        if not keys.assign(when=pd.Series(each.array)).duplicated().any()
    ]
    apart = f", screen each apart with {option('--by', telling[:1])}" * bool(telling)
    return [
        f"{ids.name!r} is repeated: {counted(len(keys), 'row')} hold {counted(n_persons, 'person')}. As so many "
        f"persons, they give false flags. Keep one row for each{apart}, or keep their rows together with "
        f"{option('--clusters', [ids.name])}. If its values only start again in each school or country, name that "
        "column in --clusters or --by."
    ]
