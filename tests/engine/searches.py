"""A search that has grown a few splits, for tests that look inside it."""

from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import code_sample, pair_inputs
from ift_torch.engine.workspace import Workspace
from ift_torch.options import Options
from ift_torch.trees.matching import match
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.splitter import Splitter


def grown(responses, covariates, item=0, n_splits=0, clusters=None, **options):
    """The search, and the item's model after its best splits."""
    options = Options(**options)
    sample = settle_gaps(
        code_sample(pair_inputs(responses, covariates, clusters=clusters), options.scale), "skip"
    )
    prepared = PreparedSample(sample, options, Workspace("cpu"))
    splitter = Splitter(prepared, match(prepared).scores, prepared.testable)
    model = splitter.roots()[item]
    for _ in range(n_splits):
        split = max(splitter.candidates([model]), key=lambda candidate: candidate.statistic).split
        (model,) = splitter.fit([split.partition], [split.start])
    return splitter, model
