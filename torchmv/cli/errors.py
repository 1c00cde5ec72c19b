"""Failures as the command reports them: one line with the cause."""

import difflib
import re
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from torchmv.errors import DivergenceError
from torchmv.parallel.processes import ProcessLost
from torchmv.tables import one_line

_LIBRARIES = (
    Path(__file__).parents[1],
    *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib", "scripts")),
)
# These are raised with a sentence for the user, which the type's name would not improve.
_SELF_EXPLAINING: tuple[type, ...] = (ValueError, TypeError, OSError, MemoryError, HydraException)
_SELF_EXPLAINING += (DivergenceError, ProcessLost)
_KEYS = {
    "taming=Taming()": "scheme=tamed_euler or milstein1",
    "AdaptiveMilstein(model)": "scheme=adaptive_milstein",
    "AdaptiveEuler(model)": "scheme=adaptive_euler",
}


class ConfigError(ValueError):
    """A mistake in the configuration. The message names the key or the file."""


class Stop(BaseException):
    """Ends the command with a message. Hydra would add to an `Exception`, or only warn of it."""


def unknown_key(key: str, known: Iterable[str]) -> ConfigError:
    """The error for dotted `key`, whose last part should be one of `known`."""
    known = list(known)
    parent, dot, name = key.rpartition(".")
    close = difflib.get_close_matches(name, known, n=1)
    if close:
        return ConfigError(f"unknown key {key!r}; did you mean {parent}{dot}{close[0]}?")
    choices = ", ".join(known) or "no keys"
    return ConfigError(f"unknown key {key!r}; {parent or 'the command'} takes {choices}")


def describe(error: BaseException) -> str:
    """Describe `error` on one line, with the innermost place in the user's own code."""
    if isinstance(error, ConfigError | Stop):
        return one_line(str(error))
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is required; add {error.full_key}=... to the command"
    if isinstance(error, OmegaConfBaseException):
        key = f"{error.full_key}: " if error.full_key else ""
        return one_line(key + str(error).partition("\n")[0])
    if isinstance(error, HydraException):
        return one_line(_hydra_message(error))
    message = in_command_terms(str(error))
    if not (message and isinstance(error, _SELF_EXPLAINING)):
        message = f"{type(error).__name__}: {message}".removesuffix(": ")
    frames = traceback.extract_tb(error.__traceback__)
    files = [(Path(frame.filename), frame) for frame in frames if Path(frame.filename).is_file()]
    own = [frame for file, frame in files if not any(map(file.is_relative_to, _LIBRARIES))]
    place = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
    return one_line(message + place)


def in_command_terms(message: str) -> str:
    """Replace the Python arguments that `message` advises by the command's keys."""
    for argument, key in _KEYS.items():
        message = message.replace(argument, key)
    return re.sub(r"Pass ((delay|shared)=\S+) to solve", r"Add \1 to the command", message)


def _hydra_message(error: HydraException) -> str:
    text = str(error).partition("Config search path:")[0]
    if isinstance(error, OverrideParseException):
        return (
            f"cannot read {error.override!r}; write key=value, and put a value with special "
            "characters in two kinds of quotes: \"key='value'\""
        )
    if isinstance(error, MissingConfigException) and "/" in (error.missing_cfg_file or ""):
        group, _, option = str(error.missing_cfg_file).rpartition("/")
        choices = f"choose from {', '.join(error.options)}, or " if error.options else ""
        advice = f"write conf/{group}/{option}.yaml"
        if group == "hydra/launcher":
            advice = "install torchmv's extra joblib or submitit"
        elif group == "hydra/sweeper":
            advice = "install torchmv's extra optuna"
        return f"{group}={option} was not found; {choices}{advice}"
    if match := re.match(r"Could not override '(.*?)'\.\s+To append", text):
        return (
            f"unknown key {match[1]!r}; --cfg job lists the keys, and +{match[1]}=... adds an "
            "argument that the YAML file leaves out"
        )
    if match := re.match(r"Ambiguous value for argument '(.*)'", text):
        return (
            f"{match[1]} has a comma; add -m to sweep over the values, write a list as [a,b], "
            "and decimals with a point"
        )
    cause = error.__cause__
    return f"{text}: {describe(cause)}" if isinstance(cause, OmegaConfBaseException) else text
