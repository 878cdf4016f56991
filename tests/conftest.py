import os
from pathlib import Path

import pytest

import cpomdp_ilp as ci


@pytest.fixture(scope="session", autouse=True)
def kernels():
    ci.warm_up()


@pytest.fixture(scope="session")
def corpus():
    if not os.environ.get("CPOMDP_CORPUS"):
        pytest.skip("CPOMDP_CORPUS is not set")
    return Path(os.environ["CPOMDP_CORPUS"])


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes to a scratch file, and returns its path."""

    def to(name, content):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return to
