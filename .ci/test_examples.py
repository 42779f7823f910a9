"""Runs the examples of the README and the docs, and the notebooks, on a copy of the files that they use.

On one page, in the order of writing: a block that opens with a comment such as `# doses.toml` is written
to that file, lines of `sh` blocks that start with `cme` are run, and `python` blocks run in one namespace.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FILE_NAME = re.compile(r"# (\w+\.(toml|csv))\n")
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.fixture
def root(tmp_path, monkeypatch):
    for folder in ("models", "tutorials"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples_of_a_page(page, root):
    plt.switch_backend("agg")
    namespace = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for line in re.findall(r"^(?:\.venv/bin/)?cme .*", code, re.MULTILINE):
                arguments = shlex.split(line, comments=True)[1:]
                subprocess.run([Path(sys.executable).with_name("cme"), *arguments], check=True)
        elif named := FILE_NAME.match(code):
            (root / named[1]).write_text(code, encoding="utf-8")
        plt.close("all")


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.name)
def test_notebook(path, root):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code"), (
        "store its outputs"
    )
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": root / "tutorials"}}).execute()


def test_a_wheel_holds_the_examples_and_the_list_of_names(tmp_path):
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", ROOT]
    subprocess.run(install, check=True)
    script = (
        "import cmeframework.cli as cli; assert 'site' in cli.__file__; cli.main(['example', '-o', '..'])"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path / "site", check=True)
    assert (tmp_path / "eyam.xml").read_bytes() == (ROOT / "models/eyam.xml").read_bytes()
