"""Every public name says how to use it, and its example runs."""

import doctest
import importlib
import inspect

import pytest
from support import ROOT

import flowbo

MODULES = [
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for file in sorted((ROOT / "flowbo").rglob("*.py"))
    if ">>> " in file.read_text()
]


@flowbo.node(cost=1, params={"rate": (0, 1)})
def loss(rate):
    return (rate - 0.5) ** 2


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_give_what_they_show(name, tmp_path, monkeypatch):
    """An example that uses a study it has not built gets that of the example of `Study`."""
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(importlib.import_module(name), globs={"__name__": "example"}):
        if test.examples:
            study = flowbo.Study([loss], direction="minimize")
            study.evaluate({"loss": {"rate": 0.25}})
            test.globs.update(study=study, loss=loss)
            runner.run(test)
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("name", flowbo.__all__)
def test_a_public_name_has_an_example_and_names_its_arguments(name):
    public = getattr(flowbo, name)
    methods = [item for key, item in inspect.getmembers(public, inspect.isfunction) if key[0] != "_"]
    for item in [public, *(methods if name in ("Study", "SavedStudy", "Best") else [])]:
        text = inspect.getdoc(item)
        assert ">>> " in text, item
        if inspect.isfunction(item):
            arguments = inspect.signature(item).parameters.values()
            named = [each.name for each in arguments if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
            assert [key for key in named if key != "self" and key not in text] == [], item
