"""Build the nodes that give functions and events, which may be members of the run's model."""

import functools
from collections.abc import Mapping
from typing import Any

from torchmv.cli.errors import ConfigError, describe
from torchmv.cli.targets import build, locate
from torchmv.cli.type_checks import checked_arguments
from torchmv.events.event import Event
from torchmv.model import McKeanVlasovSDE

# The node {_model_: name} stands for that member of the run's model.
_MEMBER = "_model_"
# The arguments of an event whose nodes name a function, and not a call of it.
_FUNCTIONS = ("level", "effect", "rate")


def build_function(key: str, node: Any, model: McKeanVlasovSDE) -> Any:
    """Bind the node's arguments to its function, or instantiate its class with them."""
    if _has(node, _MEMBER):
        source, built = _MEMBER, _member(key, node, model)
    else:
        partial = {} if isinstance(locate(key, node), type) else {"_partial_": True}
        source, built = "_target_", build(key, {**partial, **node})
    if not callable(built):
        raise ConfigError(f"{key}.{source} must give a function, got {type(built).__name__}")
    return built


def build_event(key: str, node: Mapping[str, Any], model: McKeanVlasovSDE) -> Event:
    """Call the node's target with its functions, and with the members of `model` that it names."""
    # Hydra would copy these arguments, and the model with them, so they bypass it.
    given = {}
    for name, value in node.items():
        if _has(value, _MEMBER):
            given[name] = _member(f"{key}.{name}", value, model)
        elif name in _FUNCTIONS and isinstance(value, Mapping):
            given[name] = build_function(f"{key}.{name}", value, model)
    others = {name: value for name, value in node.items() if name not in given}
    target = build(key, {**others, "_partial_": True})
    checked_arguments(f"{key}.", locate(key, node), given)
    try:
        event = target(**given)
    except (TypeError, ValueError) as error:
        raise ConfigError(f"{key}: {describe(error)}") from error
    if not isinstance(event, Event):
        raise ConfigError(
            f"{key}._target_ must give a Crossing, Poisson or Resampling, "
            f"got {type(event).__name__}"
        )
    return event


def _has(node: Any, name: str) -> bool:
    return isinstance(node, Mapping) and name in node


def _member(key: str, node: Mapping[str, Any], model: McKeanVlasovSDE) -> Any:
    """The member of `model` that the node names, with the node's other keys as its arguments."""
    name, arguments = node[_MEMBER], {k: v for k, v in node.items() if k != _MEMBER}
    if "_target_" in node:
        raise ConfigError(
            f"{key} has both {_MEMBER} and _target_; the command line merges mappings, so remove "
            f"the old one first with '~{key}'"
        )
    if not isinstance(name, str) or not hasattr(model, name):
        raise ConfigError(f"{key}.{_MEMBER}: {type(model).__name__} has no member {name!r}")
    member = getattr(model, name)
    if not arguments:
        return member
    if not callable(member):
        raise ConfigError(f"{key}.{_MEMBER}: {name} is no function, so it takes no arguments")
    return functools.partial(member, **checked_arguments(f"{key}.", member, arguments))
