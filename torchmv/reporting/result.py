"""result.json: how a run ended and what it found."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

from torchmv.drawing.curve import Curve
from torchmv.storage.atomic import replacing

FORMAT = 1
Status = Literal["running", "completed", "diverged", "failed", "interrupted"]


@dataclass(frozen=True)
class Result:
    """The outcome of a run. `cause` says why it stopped. A sweep's jobs share `settings` keys."""

    status: Status
    cause: str | None = None
    job: int | None = None
    metrics: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    timing: Mapping[str, Any] = field(default_factory=dict)
    curve: Curve | None = None
    executor: str | None = None
    executor_reason: str = ""


def as_json(value: Any) -> Any:
    """`value` in JSON's types. JSON has no NaN or infinity, so they become None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def write_result(path: Path, result: Result) -> None:
    document = as_json({"format": FORMAT, **asdict(result)})
    with replacing(path) as file:
        file.write(json.dumps(document, indent=2).encode() + b"\n")


def read_result(path: Path) -> Result:
    """Read a result.json of this format or an earlier one."""
    try:
        document = json.loads(path.read_bytes())
        newer = document["format"] > FORMAT
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is cut short or is not a result of torchmv") from error
    if newer:
        raise ValueError(
            f"{path} has format {document['format']} and this torchmv reads up to {FORMAT}; "
            "upgrade torchmv"
        )
    values = {each.name: document[each.name] for each in fields(Result) if each.name in document}
    if values.get("curve"):
        values["curve"] = Curve(**values["curve"])
    return Result(**values)
