import signal

import pytest


@pytest.fixture(autouse=True, scope="session")
def interruptible():
    """A job started in the background inherits an ignored Ctrl-C, which the tests of interruption need."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
