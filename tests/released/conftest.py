import sys
import zipfile
from pathlib import Path

import pytest

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))  # The pickles name classes of `released_cases`.


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """A folder with the unpacked files of the release. Tests copy a file before they change it."""
    folder = tmp_path_factory.mktemp("released")
    for file in HERE.glob("3c4d6a5/*.zip"):
        with zipfile.ZipFile(file) as archive:
            archive.extractall(folder)
    return folder
