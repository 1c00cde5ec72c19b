"""Where features meet, a model must obey laws that need no second implementation.

An environment variable chooses the long setting, as a list of model numbers and ranges:

    TORCHMV_CROSSED=0-299 scripts/test tests/property/test_crossed_models.py
"""

import itertools

import pytest
from crossed_models.case import Case
from crossed_models.features import CONFLICTS, FEATURES, features_of, pairs
from crossed_models.laws import LAWS
from crossed_models.runs import lively
from random_models.numbers import chosen_models

QUICK_MODELS = range(16)


def test_the_first_300_models_have_every_compatible_pair():
    drawn = set().union(*(pairs(features_of(number)) for number in range(300)))
    assert drawn == pairs(FEATURES) - CONFLICTS


def test_the_quick_setting_has_every_feature_and_every_law():
    assert set(itertools.chain(*map(features_of, QUICK_MODELS))) == set(FEATURES)
    for exception in LAWS.values():
        assert any(exception(Case.of(number)) is None for number in QUICK_MODELS)


@pytest.mark.parametrize(
    "number, law",
    [
        (number, law)
        for number in chosen_models("TORCHMV_CROSSED", QUICK_MODELS)
        for law, exception in LAWS.items()
        if exception(Case.of(number)) is None
    ],
)
def test_law(number, law, record_property):
    record_property("random model", f"crossed {number}")
    record_property("path", law.__name__)
    try:
        record_property("ending", law(lively(Case.of(number))) or "held")
    except Exception as error:
        again = f"TORCHMV_CROSSED={number} scripts/test tests/property -k {law.__name__}"
        error.add_note(f"Crossed model {number} has {', '.join(features_of(number))}.\n{again}")
        raise
