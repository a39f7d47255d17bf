"""A search that has grown a few splits, for tests that look inside it."""

from ift_torch.data.sample import code_sample, pair_inputs, settle_gaps
from ift_torch.data.scores import SumScorer
from ift_torch.engine.workspace import Workspace
from ift_torch.options import Options
from ift_torch.trees.effects import Reading
from ift_torch.trees.search import Search


def grown(responses, covariates, item=0, n_splits=0, clusters=None, **options):
    """The search, and the item's model after its best splits."""
    sample = settle_gaps(code_sample(pair_inputs(responses, covariates, clusters=clusters)), "skip")
    search = Search(sample, Options(**options), Workspace("cpu"))
    scorer = SumScorer(sample.responses, sample.items)
    model = search.match_on(scorer.scores(scorer.counts), search.testable)[item]
    for _ in range(n_splits):
        split = search.split(max(search.candidates([model]), key=lambda candidate: candidate.statistic))
        model = split.child(Reading(search, split).estimate)
    return search, model
