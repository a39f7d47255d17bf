"""A user's program, which is only type-checked. Each line marked "wrong" must be an error."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import torch

import ift_torch as ift

table = ift.read_table(Path("quiz.csv"), decimal=",")
y = np.zeros((9, 3))
x = {"age": [1, 2, 3]}

result = ift.fit(y, x, kind="dif", alpha=0.01, thresholds=9, p_adjust="BH", scale=(1, 5))
ift.fit(torch.zeros(9, 3), pl.DataFrame(x), device=torch.device("cpu"), weights=[1.0, 2.0])
ift.fit([[0, 1]], pd.Series([1]), clusters=range(9), anchors=["q1", 2], progress=False)
ift.fit(y, x, **result.options)
ift.screen(table, table[["age"]], purify=None, subscales={"maths": ["m1", "m2"]})
ift.screen_groups(y, x, by=table["country"], executor=ProcessPoolExecutor()).save("all.json")
ift.review(y, x, min_leaf=30, clusters=range(9)).explain("q1", "age").splitlines()
ift.review(y, x, by=table["country"], jobs=2).failures.items()
ift.stability(y, x, screening="review")
ift.contrasts(y, x, reference={"age": 1}, replicates=ift.Replicates(y, fay=0.5), weights=y)
ift.logistic_dif(y, x, by_covariate=True, score_model="irt")
ift.stability(y, x, n_samples=5, min_leaf=20, seed=1)
ift.run_study([{}], scenario="binary", weights=lambda data: data.abilities, methods=["screen"])
ift.score_items(table, key="ABCD", wrong_codes=[9, 99], reverse="q1")
result.predict(x, score=12)
result.plot_tree("q1", leaves="coefficients", component="slope").savefig("tree.png")

ift.scren(y, x)  # wrong
ift.screen("quiz.csv", x)  # wrong
ift.screen(y, 3)  # wrong
ift.screen(y, x, kind="uniform")  # wrong
ift.screen(y, x, min_laef=3)  # wrong
ift.screen(y, x, min_leaf="3")  # wrong
ift.fit(y, x, missing="omit")  # wrong
ift.fit(y, x, stopping="never")  # wrong
ift.fit(y, x, steps="own")  # wrong
ift.fit(y, x, score_model="2pl")  # wrong
ift.fit(y, x, p_adjust="sidak")  # wrong
ift.fit(y, x, thresholds="every")  # wrong
ift.fit(y, x, scale="ratings")  # wrong
ift.fit(y, x, weights="TOTWGT")  # wrong
ift.fit(y, x, replicates=y)  # wrong
ift.review(y, x, min_laef=3)  # wrong
ift.review(y, x, jobs=2)  # wrong
ift.review(y, x, by=x).explain("q1")  # wrong
ift.scan(y, x, alpha=0.01)  # wrong
ift.compare(y, x, kind="dif")  # wrong
ift.screen_groups(y, x, by="country")  # wrong
ift.screen_groups(y, x, by=x, executor=4)  # wrong
ift.contrasts(y, x, equal_level=True)  # wrong
ift.split_test(y, x, "q1", "age", kind="both ways")  # wrong
ift.stability(y, x, min_laef=3)  # wrong
ift.run_study([{}], n_person=100)  # wrong
ift.run_study([{}], methods=["forest"])  # wrong
ift.simulate("binery")  # wrong
ift.read_table("quiz.csv", date_order="ymd")  # wrong
ift.plot_contrasts(table, "age", value="delta")  # wrong
result.plot_tree("q1", leaves="points")  # wrong
result.decisions(y, x, 6, remedy="remove")  # wrong
result.to_htm("report.html")  # wrong
