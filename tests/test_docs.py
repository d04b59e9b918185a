import re

import pytest

from tests.helpers import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
code = lambda page: "\n".join(
    re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
)
RELEASED = ROOT / "tests" / "fixtures" / "examples"


def printed(script, folder):
    """A run that fails to converge warns, which is an error here."""
    (folder / "page.py").write_text(script, "utf-8")
    return python("-W", "error::UserWarning", "page.py", cwd=folder).stdout


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.stem, marks=pytest.mark.slow if i else ())
        for i, p in enumerate(PAGES)
        if code(p)
    ],
)
def test_the_code_blocks_run_in_order(page, tmp_path):
    if "import diffrax" in code(page):
        pytest.importorskip("diffrax", reason="needs the bench extra")
    assert printed(code(page), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(RELEASED.glob("*.txt")), ids=lambda script: script.stem)
def test_the_examples_of_version_0_1_still_run(script, tmp_path):
    """Those that the manual has kept whole run above."""
    text = script.read_text("utf-8")
    assert any(text in code(page) for page in PAGES) or printed(text, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
