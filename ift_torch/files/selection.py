"""Lists of columns, given as names, globs and first:last ranges."""

from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase

from ift_torch.errors import InputError, listing, unknown_name


def select_columns(spec: str, names: Sequence[str], taken: Collection[str] = ()) -> list[str]:
    """The columns that a comma-separated `spec` names. Globs and ranges pass over those `taken`."""
    parts = [spec] if spec in names else [part.strip() for part in spec.split(",") if part.strip()]
    chosen: list[str] = []
    for part in parts:
        if part in names:
            if part in taken:
                raise InputError(f"Column {part!r} is given in two roles. Use it as an item or as something else.")
            chosen.append(part)
        else:
            chosen += [name for name in _expand(part, names) if name not in taken]
    if not chosen:
        raise InputError(f"{spec!r} names no column that is still free. Choose from: {listing(names, 12)}.")
    return list(dict.fromkeys(chosen))


def shortest_spec(chosen: Sequence[str], names: Sequence[str]) -> str:
    """A list for `select_columns` that gives `chosen`, with neighbouring columns as ranges."""
    return ",".join(run[0] if len(run) == 1 else f"{run[0]}:{run[-1]}" for run in runs_of(chosen, names))


def runs_of(chosen: Collection[str], names: Sequence[str]) -> list[list[str]]:
    runs: list[list[str]] = [[]]
    for name in names:
        if name in chosen:
            runs[-1].append(name)
        elif runs[-1]:
            runs.append([])
    return [run for run in runs if run]


def _expand(part: str, names: Sequence[str]) -> list[str]:
    if any(sign in part for sign in "*?["):
        matches = [name for name in names if fnmatchcase(name, part)]
        if not matches:
            raise InputError(f"No column matches {part!r}. Choose from: {listing(names, 12)}.")
        return matches
    first, colon, last = (piece.strip() for piece in part.partition(":"))
    for name in (first, last) if colon else (part,):
        if name not in names:
            raise unknown_name("column", name, names)
    if names.index(first) > names.index(last):
        raise InputError(f"The range {part!r} runs backwards. Write {last}:{first}.")
    return list(names[names.index(first) : names.index(last) + 1])
