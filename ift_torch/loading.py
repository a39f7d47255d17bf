"""Opening a saved result, of one sample or of several groups."""

from os import PathLike

from ift_torch.groups.results import GroupResults
from ift_torch.result import Result
from ift_torch.storage import documents


def load(path: str | PathLike[str]) -> Result | GroupResults:
    """Open what `save` wrote, with this release or an earlier one.

    Args:
        path: The saved file.

    Returns:
        The `Result` or the `GroupResults`, just as it was before it was saved.

    Raises:
        InputError: If the file is damaged, or is from a later release.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
        >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
        >>> result.save("result.json")
        >>> ift.load("result.json") == result
        True
    """
    content = documents.read_document(path)
    if "groups" not in content:
        return Result(documents.record_in(content, path))
    records, failures = documents.groups_in(content, path)
    return GroupResults({name: Result(record) for name, record in records.items()}, failures)
