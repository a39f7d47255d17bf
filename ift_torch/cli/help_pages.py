"""What each command is for, and the example that its help opens with."""

import argparse
from typing import NamedTuple


class Command(NamedTuple):
    """The head of a command's help.

    Attributes:
        purpose: Its line in the list of commands.
        usage: The arguments that it needs.
        example: Arguments that run in the folder that the demo writes.
    """

    purpose: str
    usage: str
    example: str


ON_FILES = "FILE [FILE ...] --covariates LIST"
ON_THE_QUIZ = "quiz.csv --covariates gender,age"

COMMANDS = {
    "review": Command(
        "find the items that a panel should discuss, and write its report",
        ON_FILES,
        f"{ON_THE_QUIZ} --out report",
    ),
    "demo": Command(
        "review a simulated test, and write the files for the examples", "", "--out demo"
    ),
    "explain": Command(
        "say why an item of a saved result is flagged, or why it is not",
        "RESULT.json ITEM",
        "result.json q17",
    ),
    "report": Command(
        "write the report, the workbook and the tables of a saved result",
        "RESULT.json --out DIR",
        "result.json --out panel.xlsx",
    ),
    "contrasts": Command(
        "compare named groups on every item, for a technical report",
        ON_FILES,
        "quiz.csv --covariates gender --reference gender=female",
    ),
    "logistic": Command(
        "test each item by logistic regression, one covariate at a time", ON_FILES, ON_THE_QUIZ
    ),
    "screen": Command(
        "search for uniform DIF, matching persons on their sum score",
        ON_FILES,
        f"{ON_THE_QUIZ} --clusters school",
    ),
    "fit": Command(
        "grow the trees with the settings of Berger and Tutz's paper", ON_FILES, ON_THE_QUIZ
    ),
    "compare": Command(
        "show which items the trees flag, and which logistic regression flags",
        ON_FILES,
        "quiz.csv --covariates gender",
    ),
}


class ParserWithExample(argparse.ArgumentParser):
    """A parser whose help opens with an example of the command `example_of`."""

    example_of = "review"

    def format_help(self) -> str:
        example = f"ift-torch {self.example_of} {COMMANDS[self.example_of].example}"
        lines = ["example:", f"  {example}", ""]
        if self.example_of != "demo":
            lines += ["It runs in the folder that `ift-torch demo --out demo` writes.", ""]
        return "\n".join([*lines, super().format_help()])
