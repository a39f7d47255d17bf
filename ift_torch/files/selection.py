"""Lists of columns, given as names, globs and first:last ranges.

Case matters only where it tells two columns apart.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import groupby

from ift_torch.errors import InputError, listing, unknown_name

Spec = str | Sequence[str]
MOST_PIECES = 12  # into which the commas within one name or range may cut it


def select_columns(spec: Spec, names: Sequence[str], taken: Collection[str] = ()) -> list[str]:
    """The columns that `spec` names, each once, in the order in which it names them.

    Args:
        spec: Names, globs and ranges, as a list or with commas between them.
        names: All the columns, in the file's order.
        taken: Columns that have another role. Globs and ranges pass over them, and it is an error
            to name one outright.
    """
    chosen: list[str] = []
    for part in parts_of(spec, names):
        name = _named(part, names)
        if name is None:
            chosen += [match for match in _expand(part, names) if match not in taken]
        elif name in taken:
            raise InputError(
                f"Column {name!r} is given in two roles. Use it as an item or as something else."
            )
        else:
            chosen.append(name)
    if not chosen:
        raise InputError(
            f"{spec!r} names no column that is still free. Choose from: {listing(names, 12)}."
        )
    return list(dict.fromkeys(chosen))


def columns_present(spec: Spec | None, names: Sequence[str]) -> list[str]:
    """Those of the spec's columns that are among `names`. The others may be in another file."""
    chosen: list[str] = []
    for part in parts_of(spec or (), names):
        with suppress(InputError):
            chosen += select_columns([part], names)
    return chosen


def named_one_by_one(spec: Spec | None, names: Sequence[str]) -> set[str]:
    """The columns that the spec names outright, and does not just catch by a glob or a range."""
    found = (_named(part, names) for part in parts_of(spec or (), names))
    return {name for name in found if name is not None}


def shortest_spec(chosen: Collection[str], names: Sequence[str]) -> str:
    """A list for `select_columns` that gives `chosen`, with neighbouring columns as ranges."""
    runs = runs_of(set(chosen), names)
    return ",".join(run[0] if len(run) == 1 else f"{run[0]}:{run[-1]}" for run in runs)


def runs_of(chosen: Collection[str], names: Sequence[str]) -> list[list[str]]:
    """The chosen columns, in blocks of those that stand side by side among `names`."""
    blocks = groupby(names, key=lambda name: name in chosen)
    return [list(block) for is_chosen, block in blocks if is_chosen]


def parts_of(spec: Spec, names: Sequence[str]) -> list[str]:
    """The spec's names, globs and ranges, one by one."""
    if not isinstance(spec, str):
        return [str(part) for part in spec]
    known = set(names)
    pieces = spec.split(",")
    parts = []
    while pieces:
        length = _pieces_in_first_part(pieces, known)
        parts.append(",".join(pieces[:length]).strip())
        pieces = pieces[length:]
    return [part for part in parts if part]


def _pieces_in_first_part(pieces: list[str], known: Collection[str]) -> int:
    """A name may hold commas, and so may the ends of a range. The longest reading wins."""
    for length in range(min(len(pieces), MOST_PIECES), 1, -1):
        part = ",".join(pieces[:length]).strip()
        if part in known or _range_ends(part, known):
            return length
    return 1


def _range_ends(part: str, known: Collection[str]) -> tuple[str, str] | None:
    """The two known names that a colon parts. They may hold colons, so every colon is tried."""
    for position, character in enumerate(part):
        if character == ":":
            first = part[:position].strip()
            last = part[position + 1 :].strip()
            if first in known and last in known:
                return first, last
    return None


def _named(part: str, names: Sequence[str]) -> str | None:
    """The column of this name, in any case of letters, if there is one."""
    if part in names:
        return part
    alike = [name for name in names if name.casefold() == part.casefold()]
    if len(alike) > 1:
        raise InputError(f"{part!r} could mean any of {listing(alike)}. Write it as the file does.")
    return alike[0] if alike else None


def _expand(part: str, names: Sequence[str]) -> list[str]:
    """The columns of a part that is no column's name, and so must be a range or a glob."""
    folded_names = {name.casefold() for name in names}
    ends = _range_ends(part, names) or _range_ends(part.casefold(), folded_names)
    if ends is None:
        if any(sign in part for sign in "*?["):
            return _matching(part, names)
        if ":" not in part:
            raise unknown_name("column", part, names)
        # An end is mistyped, and looking it up tells the user which.
        before, _, after = part.partition(":")
        ends = (before.strip(), after.strip())
    first = _position(ends[0], names)
    last = _position(ends[1], names)
    if first > last:
        raise InputError(f"The range {part!r} runs backwards. Write {names[last]}:{names[first]}.")
    return list(names[first : last + 1])


def _position(part: str, names: Sequence[str]) -> int:
    name = _named(part, names)
    if name is None:
        raise unknown_name("column", part, names)
    return names.index(name)


def _matching(glob: str, names: Sequence[str]) -> list[str]:
    # Brackets may belong to the name, as in "Question 1 [Score]", so that reading is tried first.
    with_plain_brackets = glob.replace("[", "[[]")
    for pattern in (with_plain_brackets, glob):
        matches = [name for name in names if fnmatchcase(name, pattern)]
        if not matches:
            matches = [name for name in names if fnmatchcase(name.casefold(), pattern.casefold())]
        if matches:
            return matches
    raise InputError(f"No column matches {glob!r}. Choose from: {listing(names, 12)}.")
