"""Marks for tests that need something optional."""

import os
from importlib.util import find_spec

import pytest

needs_ttpy = pytest.mark.skipif(
    find_spec("tt") is None and not os.environ.get("CME_REQUIRE_TTPY"),
    reason="ttpy is not installed; `make ttpy` builds it",
)
