"""A search that has grown a few splits, for tests that look inside it."""

from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import code_sample, pair_inputs
from ift_torch.engine.workspace import Workspace
from ift_torch.options import Options
from ift_torch.trees.analysis import match
from ift_torch.trees.search import Search
from ift_torch.trees.setting import Setting


def grown(responses, covariates, item=0, n_splits=0, clusters=None, **options):
    """The search, and the item's model after its best splits."""
    options = Options(**options)
    sample = settle_gaps(code_sample(pair_inputs(responses, covariates, clusters=clusters), options.scale), "skip")
    setting = Setting(sample, options, Workspace("cpu"))
    search = Search(setting, match(setting).scores, setting.testable)
    model = search.roots()[item]
    for _ in range(n_splits):
        split = max(search.candidates([model]), key=lambda candidate: candidate.statistic).split
        (model,) = search.fit([split.partition], [split.start])
    return search, model
