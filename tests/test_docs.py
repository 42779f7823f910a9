import re
from pathlib import Path

import pytest

import cmeframework as cme
from docs import generate_api

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("[a-z]*/README.md")), *sorted(ROOT.glob("docs/*.md"))]


def test_the_api_page_is_current():
    assert generate_api.PAGE.read_text(encoding="utf-8") == generate_api.page(), "run `make api`"


def test_every_public_name_loads_and_is_documented():
    assert [name for name in cme.__all__ if not getattr(cme, name).__doc__] == []


@pytest.mark.parametrize("page", dict.fromkeys(PAGES), ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
