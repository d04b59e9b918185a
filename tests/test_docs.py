import re

import pytest

from tests.helpers import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
code = lambda page: "\n".join(
    re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.stem, marks=pytest.mark.slow if i else ())
        for i, p in enumerate(PAGES)
        if code(p)
    ],
)
def test_the_code_blocks_run_in_order(page, tmp_path):
    """A run that fails to converge warns, which is an error here."""
    (tmp_path / "page.py").write_text(code(page), "utf-8")
    assert python("-W", "error::UserWarning", "page.py", cwd=tmp_path).stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
