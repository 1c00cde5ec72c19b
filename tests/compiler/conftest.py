import pytest
from random_models import compiler


@pytest.fixture(autouse=True)
def inductor():
    """These tests are about Inductor's path, also where the machine could run their models."""
    with compiler.without_recording():
        yield
