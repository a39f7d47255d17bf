import copy
import pickle

import pytest

import ift_torch as ift
from ift_torch.advice import Message, Remedy, say, worded_by
from ift_torch.cli.advice import on_command_line

ADVICE = Message("Use ", Remedy("missing_codes", [9, 99]), ".", kind="codes", items=["q1"])


def test_each_front_end_words_a_remedy_in_its_own_terms():
    assert ADVICE == say(ADVICE) == "Use ift.score_items(responses, missing_codes=[9, 99])."
    with worded_by(on_command_line):
        assert say(ADVICE) == "Use --missing-codes 9,99."


@pytest.mark.parametrize(
    "travel",
    [copy.deepcopy, lambda error: pickle.loads(pickle.dumps(error))],
    ids=["copy", "pickle"],
)
def test_remedies_survive_joining_and_the_way_to_a_worker(travel):
    error = travel(ift.InputError("In Norway: " + ADVICE + " Then run it again."))
    assert error.remedies == (Remedy("missing_codes", [9, 99]),)
    assert str(error) == f"In Norway: {ADVICE} Then run it again."
    assert error.message.kind == "codes"
    assert error.message.items == ("q1",)
