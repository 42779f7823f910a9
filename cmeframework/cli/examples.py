"""The problems that ship with the package."""

import shutil
from pathlib import Path

import click

from cmeframework.cli.output import refuse_existing

NAMES = ("eyam", "gene", "three_stage", "seiqr", "seir")


def write(name: str, folder: Path, overwrite: bool) -> None:
    """Copy an example's problem file, model and data into a folder."""
    files = [f"{name}{suffix}" for suffix in (".toml", ".xml", ".csv")]
    if not overwrite:
        refuse_existing(folder / file for file in files)
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        shutil.copyfile(_source() / file, folder / file)
    command = "fit" if "[priors]" in (folder / files[0]).read_text(encoding="utf-8") else "smooth"
    click.echo(f"Wrote {', '.join(files)}. Next: cme {command} {folder / files[0]}")


def _source() -> Path:
    """A wheel holds a copy of the repository's folder `models`; an editable install uses that folder."""
    package = Path(__file__).parents[1]
    return package / "examples" if (package / "examples").is_dir() else package.parent / "models"
