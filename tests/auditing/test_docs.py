"""Run the code in `docs/audit.md`, and hold the reference to the code."""

import inspect
import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from fedrobust import audit, serve_audit
from fedrobust.lab.grid import InProcessGrid
from fedrobust.reporting.audit import Audit, SiteAudit

DOCS = Path(__file__).parents[2] / "docs"
PAGE, REFERENCE = ((DOCS / name).read_text(encoding="utf-8") for name in ("audit.md", "api.md"))


def test_the_example_prints_what_the_page_shows(capsys):
    pytest.importorskip("pandas")
    names, contexts = {}, []
    exec(*re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), names)

    def app(message, context):
        contexts.append(context)
        return names["app"](message, context)

    mean, std = names["before_training"](InProcessGrid(app, range(2, 7), {}))
    np.testing.assert_allclose([mean, std], [[54, 240], [9, 50]], rtol=0.1)
    assert {len(names["training_rows"](context)) for context in contexts} == {195}
    assert re.findall(r"```text\n(.*?)```", PAGE, re.DOTALL)[0] in capsys.readouterr().out


def test_every_option_and_field_is_named():
    parameters = [*inspect.signature(audit).parameters.values()]
    parameters += inspect.signature(serve_audit).parameters.values()
    options = {each.name for each in parameters if each.kind is each.KEYWORD_ONLY}
    described = {item.name for item in fields(Audit) + fields(SiteAudit)}
    assert options | described <= set(re.findall(r"`(\w+)`", REFERENCE + PAGE))
