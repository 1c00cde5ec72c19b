"""The value that a job returns to a sweeper, such as Optuna's."""

import math
from collections.abc import Sequence
from typing import Any

from hydra.core.hydra_config import HydraConfig

from torchmv.cli.errors import ConfigError
from torchmv.reporting.result import Result

Objective = float | list[float] | None


def objective_of(result: Result, names: str | Sequence[str] | None) -> Objective:
    """The metrics with these names. A job that has no finite value gets the worst one."""
    if names is None:
        return None
    if isinstance(names, str):
        return _metric(result, names, 0)
    return [_metric(result, name, position) for position, name in enumerate(names)]


def _metric(result: Result, name: str, position: int) -> float:
    numbers = {k: v for k, v in result.metrics.items() if v is None or type(v) in (int, float)}
    if result.status == "completed" and name not in numbers:
        choices = ", ".join(key for key, value in numbers.items() if value is not None)
        raise ConfigError(f"objective={name} is not a numerical metric; choose from {choices}")
    return _worst(position) if numbers.get(name) is None else float(numbers[name])


def _worst(position: int) -> float:
    """An infinity, since NaN ends Optuna's search; NaN for a sweeper whose direction is unknown."""
    direction: Any = HydraConfig.get().sweeper.get("direction")
    if isinstance(direction, Sequence) and not isinstance(direction, str):
        direction = direction[position] if position < len(direction) else None
    return {"minimize": math.inf, "maximize": -math.inf}.get(
        getattr(direction, "name", direction), math.nan
    )
