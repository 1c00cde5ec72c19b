import sys
import zipfile
from pathlib import Path

import pytest

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))  # The pickles name classes of `released_cases`.


def unpacked(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp(release)
    for file in HERE.glob(f"{release}/*.zip"):
        with zipfile.ZipFile(file) as archive:
            archive.extractall(folder)
    return folder


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """A folder with the first release's files. Tests copy a file before they change it."""
    return unpacked("3c4d6a5", tmp_path_factory)


@pytest.fixture(scope="session")
def released_features(tmp_path_factory):
    """The same for the second release."""
    return unpacked("c8a9437", tmp_path_factory)
