"""Reference files that lie beside the repository, or where CME_SHARED points. Tests skip without them."""

import os
from pathlib import Path

import pytest

SHARED = Path(os.environ.get("CME_SHARED") or Path(__file__).resolve().parents[2] / "shared")


def shared_file(*parts):
    path = SHARED.joinpath(*parts)
    if not path.exists():
        pytest.skip(f"{'/'.join(parts)} is not distributed with the repository, and is not in {SHARED}")
    return path
