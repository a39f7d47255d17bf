"""Every public function and method says what it takes and gives, with an example that runs."""

import doctest
import inspect

import pytest

import ift_torch as ift


def public_callables():
    for name in ift.__all__:
        value = getattr(ift, name)
        if callable(value):
            yield name, value
        if inspect.isclass(value):
            for member, raw in vars(value).items():
                is_method = inspect.isfunction(raw) or isinstance(raw, classmethod)
                if is_method and not member.startswith("_"):
                    yield f"{name}.{member}", getattr(value, member)


PUBLIC = dict(public_callables())


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_whole_and_its_example_is_true(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value = PUBLIC[name]
    text = inspect.getdoc(value)
    if not inspect.isclass(value):
        signature = inspect.signature(value)
        assert "Args:" in text or set(signature.parameters) <= {"self"}
        assert "Returns:" in text or signature.return_annotation is None
    example = doctest.DocTestParser().get_doctest(text, {"ift": ift}, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0
