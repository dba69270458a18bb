"""The docstrings' examples run, and the reference is built from today's docstrings."""

import doctest
import inspect

import pytest

from docs import reference

PUBLIC = {name: thing for _, name, thing in reference.public_names()}
NEEDS = {"ReadTopic": [pytest.mark.services]}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=NEEDS.get(name, ()))
        for name in PUBLIC
        if inspect.isclass(PUBLIC[name]) or name == "deduplicate"
    ],
)
def test_each_public_class_has_an_example_that_runs(name, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, report = dict(PUBLIC), []
    exec(reference.IMPORTS, names)
    if name == "ReadTopic":
        kafka = request.getfixturevalue("kafka")
        names["topic"] = kafka.create("example")
        kafka.send("example", [b'{"x": 0}', b'{"x": 0.5}', b'{"x": 9}'])
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example, out=report.append)
    assert tried
    assert not failed, "".join(report)


def test_the_page_is_up_to_date():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "Run scripts/api."
