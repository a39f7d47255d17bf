"""Lists of columns, given as names, globs and first:last ranges. Case matters only where it tells two apart."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase

from ift_torch.errors import InputError, listing, unknown_name

Spec = str | Sequence[str]
MOST_COMMAS = 12


def select_columns(spec: Spec, names: Sequence[str], taken: Collection[str] = ()) -> list[str]:
    """The columns that a list or a comma-separated `spec` names. Globs and ranges pass over those `taken`."""
    chosen: list[str] = []
    for part in _parts(spec, names):
        if (name := _named(part, names)) is not None:
            if name in taken:
                raise InputError(
                    f"Column {name!r} is given in two roles. Use it as an item or as something else."
                )
            chosen.append(name)
        else:
            chosen += [name for name in _expand(part, names) if name not in taken]
    if not chosen:
        raise InputError(
            f"{spec!r} names no column that is still free. Choose from: {listing(names, 12)}."
        )
    return list(dict.fromkeys(chosen))


def columns_present(spec: Spec | None, names: Sequence[str]) -> list[str]:
    """Those of the spec's columns that are among `names`. The others may be in another file."""
    chosen: list[str] = []
    for part in _parts(spec or (), names):
        with suppress(InputError):
            chosen += select_columns([part], names)
    return chosen


def shortest_spec(chosen: Sequence[str], names: Sequence[str]) -> str:
    """A list for `select_columns` that gives `chosen`, with neighbouring columns as ranges."""
    return ",".join(
        run[0] if len(run) == 1 else f"{run[0]}:{run[-1]}" for run in runs_of(set(chosen), names)
    )


def runs_of(chosen: Collection[str], names: Sequence[str]) -> list[list[str]]:
    runs: list[list[str]] = [[]]
    for name in names:
        if name in chosen:
            runs[-1].append(name)
        elif runs[-1]:
            runs.append([])
    return [run for run in runs if run]


def _parts(spec: Spec, names: Sequence[str]) -> list[str]:
    if not isinstance(spec, str):
        return [str(part) for part in spec]
    pieces, parts, known = spec.split(","), list[str](), set(names)
    while pieces:
        # A name may hold commas, and so may the ends of a range.
        joined = (",".join(pieces[:n]).strip() for n in range(min(len(pieces), MOST_COMMAS), 1, -1))
        part = next(
            (each for each in joined if each in known or _ends(each, known)), pieces[0].strip()
        )
        parts, pieces = parts + [part] * bool(part), pieces[part.count(",") + 1 :]
    return parts


def named_one_by_one(spec: Spec | None, names: Sequence[str]) -> set[str]:
    """The columns that the spec names, and does not just catch by a glob or a range."""
    return {name for part in _parts(spec or (), names) if (name := _named(part, names)) is not None}


def _ends(part: str, known: Collection[str]) -> tuple[str, str] | None:
    """The names at the ends of a range. They may hold colons and brackets themselves."""
    halves = (
        (part[:at].strip(), part[at + 1 :].strip()) for at, sign in enumerate(part) if sign == ":"
    )
    return next((ends for ends in halves if ends[0] in known and ends[1] in known), None)


def _named(part: str, names: Sequence[str]) -> str | None:
    if part in names:
        return part
    alike = [name for name in names if name.casefold() == part.casefold()]
    if len(alike) > 1:
        raise InputError(f"{part!r} could mean any of {listing(alike)}. Write it as the file does.")
    return alike[0] if alike else None


def _expand(part: str, names: Sequence[str]) -> list[str]:
    spelt = _ends(part, names) or _ends(part.casefold(), {name.casefold() for name in names})
    if not spelt and any(sign in part for sign in "*?["):
        literal = part.replace(
            "[", "[[]"
        )  # brackets may belong to the name, as in "Question 1 [Score]"
        for pattern in (literal, part):
            for fold in (str, str.casefold):
                if matches := [name for name in names if fnmatchcase(fold(name), fold(pattern))]:
                    return matches
        raise InputError(f"No column matches {part!r}. Choose from: {listing(names, 12)}.")
    first, colon, last = (piece.strip() for piece in part.partition(":"))
    ends = []
    for piece in spelt or ((first, last) if colon else (part,)):
        if (name := _named(piece, names)) is None:
            raise unknown_name("column", piece, names)
        ends.append(names.index(name))
    if ends[0] > ends[-1]:
        raise InputError(
            f"The range {part!r} runs backwards. Write {names[ends[-1]]}:{names[ends[0]]}."
        )
    return list(names[ends[0] : ends[-1] + 1])
