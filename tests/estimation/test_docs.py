import re
from pathlib import Path


def test_the_api_pages_example_runs_and_its_assertions_hold():
    page = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {}
    exec(code, names)
    assert len(names["estimate"].sample_weights) == 20
