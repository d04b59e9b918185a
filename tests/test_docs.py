import re
import runpy

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmlmc as jm
from tests.helpers import ROOT, python

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(DOCS.glob("*.md"))]
RELEASED = ROOT / "tests" / "fixtures" / "programs"
NUMBER = r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?"


def blocks(text, kind):
    return "\n".join(re.findall(rf"```{kind}\n(.*?)```", text, re.DOTALL))


code = lambda page: blocks(page.read_text("utf-8"), "python")
words = lambda text: set(re.sub(NUMBER, " ", text).split())
numbers = lambda text: [float(x.replace(",", "")) for x in re.findall(NUMBER, text)]


@pytest.fixture
def printed(tmp_path, monkeypatch, capsys):
    """A run that fails to converge warns, which is an error here."""

    def run(script):
        (tmp_path / "page.py").write_text(script, "utf-8")
        if "__main__" in script:  # it starts workers
            return python("-W", "error::UserWarning", "page.py", cwd=tmp_path).stdout
        monkeypatch.chdir(tmp_path)
        runpy.run_path("page.py")
        return capsys.readouterr().out

    yield run
    plt.close("all")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.stem, marks=pytest.mark.slow if i else ())
        for i, p in enumerate(PAGES)
        if code(p)
    ],
)
def test_the_code_blocks_run_in_order(page, printed):
    if "import diffrax" in code(page):
        pytest.importorskip("diffrax", reason="needs the bench extra")
    output = printed(code(page))
    assert output and words(blocks(page.read_text("utf-8"), "none")) <= words(output)


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(DOCS.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_prints_what_the_gallery_shows(script, printed, tmp_path):
    sections = (DOCS / "examples.md").read_text("utf-8").split("\n## ")[1:]
    (shown,) = (blocks(section, "none") for section in sections if script.name in section)
    output = printed(script.read_text("utf-8"))
    assert words(output) == words(shown) and (tmp_path / f"{script.stem}.png").exists()
    np.testing.assert_allclose(numbers(output), numbers(shown), rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", sorted(RELEASED.glob("*/*.txt")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_the_programs_of_each_release_still_run(script, printed):
    """Those that the manual has kept whole run above."""
    text = script.read_text("utf-8")
    examples = [path.read_text("utf-8") for path in DOCS.glob("examples/*.py")]
    assert any(text in kept for kept in [*map(code, PAGES), *examples]) or printed(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_each_status_has_an_entry():
    entries = re.findall(r"^`(\w+)`\n: ", (DOCS / "status.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(entries) == sorted(status.name for status in jm.Status)
