"""Makes a site of pages that also read well in the repository.

The README and the notebooks become pages, the tables of docs/README.md become the navigation, and a line
`--8<-- "file"` becomes that file's code.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

DOCS = Path(__file__).parent
ROOT = DOCS.parent
LINK = re.compile(r"\[([^]\n]*)\]\((?!https?:|#)([^)#\s]+)(#[^)]*)?\)")

# Pages from outside docs/: their paths in the repository, and in the site.
GUESTS = {
    "README.md": "overview.md",
    "models/README.md": "example-models.md",
    "tutorials/README.md": "tutorials/README.md",
    **{f"tutorials/{x.name}": f"tutorials/{x.stem}.md" for x in sorted(ROOT.glob("tutorials/*.ipynb"))},
}


def on_config(config: MkDocsConfig) -> None:
    _, *sections = re.split(r"^## (.*)\n", (DOCS / "README.md").read_text(encoding="utf-8"), flags=re.M)
    tutorials = [page for page in GUESTS.values() if page.startswith("tutorials/")]
    config.nav = [{"Manual": "README.md"}, {"Overview": "overview.md"}, {"Tutorials": tutorials}]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        config.nav.append({title: [{name: _in_site("docs", path)} for name, path, _ in LINK.findall(body)]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    for source, page in GUESTS.items():
        if source.endswith(".ipynb"):
            resources = {"output_files_dir": Path(page).stem}
            text, resources = MarkdownExporter().from_filename(str(ROOT / source), resources)
            for name, image in resources["outputs"].items():
                files.append(File.generated(config, f"tutorials/{name}", content=image))
        else:
            text = (ROOT / source).read_text(encoding="utf-8")
        files.append(File.generated(config, page, content=text))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    here = page.file.src_uri
    source = next((source for source, guest in GUESTS.items() if guest == here), f"docs/{here}")

    def relinked(link: re.Match[str]) -> str:
        target = _in_site(posixpath.dirname(source), link[2])
        return (
            f"[{link[1]}]({posixpath.relpath(target, posixpath.dirname(here) or '.')}{link[3] or ''})"
            if target
            else link[1]
        )

    def included(line: re.Match[str]) -> str:
        return f"```python\n{(DOCS / line[1]).read_text(encoding='utf-8')}```"

    return re.sub(r'^--8<-- "(.*)"$', included, LINK.sub(relinked, markdown), flags=re.M)


def _in_site(folder: str, link: str) -> str | None:
    """None for a file of the repository that is not part of the site."""
    path = posixpath.normpath(posixpath.join(folder, link))
    if path in GUESTS or not path.startswith("docs/"):
        return GUESTS.get(path, None if (ROOT / path).exists() else path)
    return path.removeprefix("docs/")
