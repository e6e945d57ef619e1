"""Read the manual's code blocks, and compare what they print with what it shows."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
_FIGURE = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")


def text_of(page):
    return (DOCS / page).read_text("utf-8")


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", text_of(page), re.DOTALL)


def block(page, words, language="python"):
    """The page's first block that holds these words."""
    return next(each for each in blocks(page, language) if words in each)


def run_block(page, words, **names):
    """What the page's block with these words defines."""
    exec(block(page, words), names)
    return names


def assert_shown(page, words, printed, *, same_figures=True):
    """The lines of the page's output with these words are among the `printed`, in their order.

    On the page, "…" stands for any text, and an indented line continues the one before it.
    """

    def bare(line):
        return " ".join((line if same_figures else _FIGURE.sub("#", line)).split())

    lines = printed.splitlines() if isinstance(printed, str) else printed
    left = map(bare, lines)
    for shown in re.sub(r"\n +", " ", block(page, words, "text")).splitlines():
        pattern = ".*".join(re.escape(part.strip()) for part in bare(shown).split("…"))
        assert any(re.fullmatch(pattern, line) for line in left), "\n".join([shown, "", *lines])
