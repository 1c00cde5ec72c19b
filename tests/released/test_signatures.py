"""Every import path of a release's manual and configs exists, and accepts the same calls."""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest

SIGNATURES = {
    (file.parent.name, path): parameters
    for file in sorted(Path(__file__).parent.glob("*/signatures.json"))
    for path, parameters in json.loads(file.read_text()).items()
}
# These went from "previous" to "auto", which corrects an order that was reported too high.
CHANGED_DEFAULTS = [
    ("torchmv.convergence", "reference"),
    ("torchmv.experiments.convergence.ConvergenceExperiment", "reference"),
]


@pytest.mark.parametrize(("release", "path"), SIGNATURES)
def test_a_path_accepts_the_calls_of_the_release(release, path):
    found, stored = pkgutil.resolve_name(path), SIGNATURES[release, path]
    if stored is None:  # A module, a property or a constant only has to exist.
        return
    today = inspect.signature(found).parameters
    for position, (name, kind, default) in enumerate(stored):
        if kind.startswith("VAR_"):
            assert kind in [each.kind.name for each in today.values()]
            continue
        assert today[name].kind.name in (kind, "POSITIONAL_OR_KEYWORD")
        if kind != "KEYWORD_ONLY":
            assert list(today).index(name) == position
        if default is not None and (path, name) not in CHANGED_DEFAULTS:
            assert repr(today[name].default) == default
    for name in today.keys() - {name for name, _, _ in stored}:
        new = today[name]
        assert new.default is not new.empty or new.kind.name.startswith("VAR_"), name
