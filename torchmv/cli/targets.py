"""Build the objects that `_target_` names, with their arguments checked first."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from omegaconf import OmegaConf

from torchmv.cli.errors import ConfigError, describe
from torchmv.cli.type_checks import checked_arguments

_HYDRA_KEYS = ("_target_", "_partial_", "_args_", "_convert_", "_recursive_")


def locate(key: str, node: Any) -> Callable[..., Any]:
    """The class or function that `node` names."""
    name = node.get("_target_") if isinstance(node, Mapping) else None
    if not isinstance(name, str):
        misplaced = isinstance(node, Mapping) and key in node
        advice = "; a file that nests it must begin with '# @package _global_'" if misplaced else ""
        raise ConfigError(f"{key}._target_ must name a class, as module.Class{advice}")
    try:
        return get_object(name)
    except Exception as error:
        cause = describe(error.__cause__ or error)
        raise ConfigError(f"{key}._target_: cannot import {name}: {cause}") from error


def build(key: str, node: Any, *given: Any) -> Any:
    """Call the target of `node` with the positional arguments `given` and the node's own."""
    locate(key, node)
    # Under its own key, so that Hydra says which nested node has failed.
    config = OmegaConf.create()
    OmegaConf.update(config, key, _checked(key, node, len(given)))
    try:
        return instantiate(OmegaConf.select(config, key), *given, _convert_="all")
    except InstantiationException as error:
        reason, _, place = str(error).partition("\nfull_key: ")
        message = describe(error.__cause__) if error.__cause__ else reason
        raise ConfigError(_with_key(place or key, message, config)) from error


def _checked(key: str, node: Any, given: int = 0) -> Any:
    if isinstance(node, list):
        return [_checked(f"{key}.{index}", item) for index, item in enumerate(node)]
    if not isinstance(node, dict):
        return node
    arguments = {name: value for name, value in node.items() if name not in _HYDRA_KEYS}
    if "_target_" in node:
        arguments = checked_arguments(f"{key}.", locate(key, node), arguments, given)
    return {**node, **{name: _checked(f"{key}.{name}", arguments[name]) for name in arguments}}


def _with_key(key: str, message: str, config: Any) -> str:
    """Turn a constructor's "std must ..." into "initial.std must ..."."""
    subject = re.match(r"\w*", message)
    about_argument = subject and subject[0] in OmegaConf.select(config, key, default=())
    return f"{key}.{message}" if about_argument else f"{key}: {message}"
