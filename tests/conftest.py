from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of acceptance cases and third-party data, which is not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("the data in ../shared is not distributed with the project")
    return SHARED
