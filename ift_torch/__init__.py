"""Item-focussed trees: which test items have DIF, in which covariates, at which thresholds.

`review` gives each item one verdict. `fit` grows the trees as Berger and Tutz describe them. Both
take a table of responses and a table of covariates, and return a `Result`.

Examples:
    >>> import ift_torch as ift
    >>> data = ift.simulate("binary", n_persons=600, n_items=8, dif_share=0.25, strength=2.0)
    >>> ift.fit(data.responses, data.covariates).dif_items
    ['q01', 'q02']
"""

import importlib
from typing import TYPE_CHECKING, Any

from ift_torch.errors import IftWarning, InputError
from ift_torch.version import __version__

if TYPE_CHECKING:
    from ift_torch.analyses.comparison import compare
    from ift_torch.analyses.contrasts.contrasts import contrasts
    from ift_torch.analyses.fitting import fit, scan, screen
    from ift_torch.analyses.logistic.logistic_dif import logistic_dif
    from ift_torch.analyses.one_split import SplitTest, split_test
    from ift_torch.data.design import Replicates
    from ift_torch.files.long import from_long
    from ift_torch.files.read import read_table
    from ift_torch.files.scoring.points import score_items
    from ift_torch.groups.results import GroupResults
    from ift_torch.groups.screen import screen_groups
    from ift_torch.loading import load
    from ift_torch.report.contrasts.report_contrasts import report_contrasts
    from ift_torch.report.plots.contrasts import plot_contrasts
    from ift_torch.report.plots.scan import plot_scan
    from ift_torch.result import Result
    from ift_torch.reviewing import review
    from ift_torch.study.rates import detection_rates, roc_curve
    from ift_torch.study.runner import run_study
    from ift_torch.study.simulation import Simulation, simulate
    from ift_torch.study.stability import stability

__all__ = [
    "GroupResults",
    "IftWarning",
    "InputError",
    "Replicates",
    "Result",
    "Simulation",
    "SplitTest",
    "__version__",
    "compare",
    "contrasts",
    "detection_rates",
    "fit",
    "from_long",
    "load",
    "logistic_dif",
    "plot_contrasts",
    "plot_scan",
    "read_table",
    "report_contrasts",
    "review",
    "roc_curve",
    "run_study",
    "scan",
    "score_items",
    "screen",
    "screen_groups",
    "simulate",
    "split_test",
    "stability",
]

# The module of each public name. It is loaded when the name is first used, so that importing the
# package costs neither torch nor pandas. The imports above are for type checkers and editors.
_MODULES = {
    "analyses.fitting": ("fit", "scan", "screen"),
    "analyses.comparison": ("compare",),
    "analyses.contrasts.contrasts": ("contrasts",),
    "data.design": ("Replicates",),
    "files.read": ("read_table",),
    "files.scoring.points": ("score_items",),
    "files.long": ("from_long",),
    "analyses.logistic.logistic_dif": ("logistic_dif",),
    "analyses.one_split": ("SplitTest", "split_test"),
    "report.contrasts.report_contrasts": ("report_contrasts",),
    "report.plots.contrasts": ("plot_contrasts",),
    "report.plots.scan": ("plot_scan",),
    "result": ("Result",),
    "loading": ("load",),
    "reviewing": ("review",),
    "groups.screen": ("screen_groups",),
    "groups.results": ("GroupResults",),
    "study.rates": ("detection_rates", "roc_curve"),
    "study.runner": ("run_study",),
    "study.stability": ("stability",),
    "study.simulation": ("Simulation", "simulate"),
}


# A type checker that saw this function would accept any name, however it is spelt.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
