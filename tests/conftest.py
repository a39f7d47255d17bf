import gc
import os
import re
import shutil
from contextlib import redirect_stdout
from io import StringIO
from types import SimpleNamespace

# The tests run in parallel, and threads that compete for a core wait on each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
import torch

import ift_torch as ift
from ift_torch.cli.main import main
from tests.helpers import mixed_sample

pytest_plugins = ["tests.results"]


def pytest_collection_modifyitems(config, items):
    if re.search(r"(?<!not )\bcuda\b", config.option.markexpr):
        return  # Whoever asks for these tests by name must learn that CUDA does not work.
    for item in items:
        if "cuda" in item.keywords and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="PyTorch finds no CUDA device"))


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks through all the imported libraries


@pytest.fixture(scope="session")
def sample():
    return mixed_sample(600, 8, seed=1)


@pytest.fixture(scope="session")
def result(sample):
    return ift.fit(*sample, n_permutations=300)


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The folder that the demo writes, and the text that it prints."""
    folder = tmp_path_factory.mktemp("demo")
    with redirect_stdout(StringIO()) as printed:
        assert main(["demo", "--out", str(folder)]) == 0
    return SimpleNamespace(folder=folder, text=printed.getvalue())


@pytest.fixture
def in_demo_folder(demo, tmp_path, monkeypatch):
    """Work in a copy of the demo's folder, which lies in output/demo as in a clone."""
    monkeypatch.chdir(shutil.copytree(demo.folder, tmp_path / "output/demo"))


@pytest.fixture
def run(capsys):
    """Run the command line, and return its exit status, its output and its error output."""

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call
