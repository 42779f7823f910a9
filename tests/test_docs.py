import re
from pathlib import Path
from pkgutil import resolve_name

import pytest

import cmeframework as cme
from cmeframework import engines, inference, io, model, plots, solve, spaces, tt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("[a-z]*/README.md")), *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.mark.parametrize("package", [cme, engines, inference, io, model, plots, solve, spaces, tt])
def test_the_api_page_lists_every_public_name(package):
    paths = re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.MULTILINE)
    listed = [plots, *map(resolve_name, paths)]
    assert [name for name in package.__all__ if getattr(package, name) not in listed] == []


def test_every_public_name_loads_and_is_documented():
    assert [name for name in cme.__all__ if not getattr(cme, name).__doc__] == []


@pytest.mark.parametrize("page", dict.fromkeys(PAGES), ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
