"""Jobs that R packages do too, on the same data. docs/performance.md says how each differs from ours."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import ift_torch as ift
from benchmarks.data import Inputs

N_DRAWS = 100_000
# The package and the data are loaded before the clock starts, and the median of three runs counts.
SCRIPT = """
suppressMessages(library({package}))
table <- read.csv("{path}")
responses <- as.matrix(table[grep("^q", names(table))])
{set_up}
cat(median(replicate(3, system.time({call})[["elapsed"]])))
"""


class Peer(NamedTuple):
    job: str
    make: Callable[[], Inputs]
    function: str
    options: dict[str, Any]
    package: str
    set_up: str
    call: str

    def is_in(self, rscript: str) -> bool:
        probe = [rscript, "-e", f"library({self.package})"]
        return (
            bool(shutil.which(rscript))
            and not subprocess.run(probe, capture_output=True, check=False).returncode
        )

    def seconds(self, rscripts: Sequence[str]) -> float | None:
        """In the first R that has the package. None if there is none."""
        rscript = next(filter(self.is_in, rscripts), None)
        if rscript is None:
            return None
        inputs = self.make()
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data.csv")
            pd.concat([inputs["responses"], inputs["covariates"]], axis=1).to_csv(path, index=False)
            script = SCRIPT.format(path=path.as_posix(), **self._asdict())
            Path(folder, "job.R").write_text(script)
            return float(
                subprocess.run(
                    [rscript, Path(folder, "job.R")], stdout=subprocess.PIPE, check=True
                ).stdout
            )


def small_test() -> Inputs:
    data = ift.simulate("interaction", 1200, seed=1)
    return {"responses": data.responses, "covariates": data.covariates}


def one_number() -> Inputs:
    inputs = small_test()
    return inputs | {"covariates": inputs["covariates"][["x3"]]}


def mixed_formats() -> Inputs:
    data = ift.simulate(
        "binary", 20_000, 40, 0, discrimination=(0.5, 2), n_categories=[2, 2, 3, 4] * 10
    )
    return {"responses": data.responses, "covariates": data.covariates}


PEERS = {
    "coin": Peer(
        f"One test of {N_DRAWS:,} draws: 1,200 persons, 19 cuts",
        one_number,
        "fit",
        {"n_permutations": N_DRAWS, "max_splits": 1},
        "coin",
        "table$residual <- residuals(glm(q01 ~ rowSums(responses), binomial, table), 'response')\n"
        "table$x <- findInterval(table$x3, quantile(table$x3, 1:19 / 20), left.open = TRUE)",
        f"maxstat_test(residual ~ x, table, minprob = 0.04, distribution = approximate(nresample = {N_DRAWS}))",
    ),
    "psychotree": Peer(
        "A whole analysis: 1,200 x 20 x 3",
        small_test,
        "fit",
        {},
        "psychotree",
        "table$responses <- responses",
        "raschtree(responses ~ factor(x1) + factor(x2) + x3, table)",
    ),
    "mirt": Peer(
        "A calibration with abilities: 20,000 x 40, mixed formats",
        mixed_formats,
        "fit",
        {"score_model": "irt", "max_splits": 0},
        "mirt",
        "",
        "fscores(mirt(responses, 1, itemtype = 'gpcm', verbose = FALSE))",
    ),
}
