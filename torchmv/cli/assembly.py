"""Build an experiment and its `Run` from checked settings."""

import functools
from collections.abc import Mapping
from typing import Any

from torchmv.cli.errors import ConfigError
from torchmv.cli.folders import CHECKPOINT, RESULT
from torchmv.cli.functions import build_event, build_function
from torchmv.cli.launch import GROUPS, Launch
from torchmv.cli.settings import Settings
from torchmv.cli.sources import packaged_conf, read_yaml
from torchmv.cli.targets import build, locate
from torchmv.cli.type_checks import keyword_annotations
from torchmv.events.with_events import WithEvents
from torchmv.experiments.run import Experiment, Run
from torchmv.experiments.simulate import Simulate
from torchmv.model import McKeanVlasovSDE
from torchmv.parallel.processes import Processes
from torchmv.reporting.report import Report
from torchmv.schemes.constrained import Constrained
from torchmv.schemes.stepper import Stepper
from torchmv.studies.initial import InitialLaw, as_law

# The settings that a `Run` takes unchanged.
_COPIED = (
    "steps",
    "t0",
    "t1",
    "seed",
    "compile",
    "levy_area",
    "levy_tolerance",
    "log_points",
    "times",
    "delay",
    "shared",
)


def assemble(
    settings: Settings, launch: Launch, report: Report, processes: Processes
) -> tuple[Experiment, Run]:
    """Build every configured object. Nothing is drawn or written yet."""
    for group in GROUPS:
        _refuse_ambiguous_option(group, launch)
    scheme_node = _without_inherited("scheme", settings.scheme, launch)
    initial_node = _without_inherited("initial", settings.initial, launch)
    model = _expect("model", build("model", settings.model), McKeanVlasovSDE)
    stepper = _expect("scheme", build("scheme", scheme_node, model), Stepper)
    if settings.events:
        nodes = enumerate(settings.events)
        stepper = WithEvents(stepper, *(build_event(f"events.{k}", n, model) for k, n in nodes))
    domain = None if settings.domain is None else build("domain", settings.domain)
    if domain is not None:
        stepper = Constrained(stepper, domain)
    stepper.to(device=settings.torch_device, dtype=settings.torch_dtype)

    initial = as_law(build("initial", initial_node))
    dim = _dimension(settings, model, initial)

    function = functools.partial(build_function, model=model)
    observables = settings.observables.items()
    run = Run(
        model=model,
        stepper=stepper,
        initial=initial,
        report=report,
        title=", ".join(launch.choices[group] for group in ("model", "scheme")),
        particles=_particles(settings, initial, launch),
        dim=dim,
        dtype=settings.torch_dtype,
        device=settings.torch_device,
        domain=domain,
        coordinates=_coordinates(settings, dim),
        observables={str(k): function(f"observables.{k}", node) for k, node in observables},
        figure=None if settings.figure is None else function("figure", settings.figure),
        stop=None if settings.stop is None else function("stop", settings.stop),
        checkpoint=settings.checkpoint_at(launch.folder / CHECKPOINT),
        processes=processes,
        **{key: getattr(settings, key) for key in _COPIED},
    )
    experiment = function("experiment", settings.experiment)
    for key in ("times", "stop"):
        if getattr(run, key) is not None and not isinstance(experiment, Simulate):
            raise ConfigError(
                f"{key} is for experiment=simulate, and experiment="
                f"{launch.choices['experiment']} chooses its own grids; set {key}=null"
            )
    if processes.group is not None and not getattr(experiment, "shardable", False):
        raise ConfigError(
            f"experiment={launch.choices['experiment']} cannot be sharded; run it without "
            "torchrun, which is for experiment=simulate"
        )
    return experiment, run


def _expect(key: str, built: Any, base: type) -> Any:
    if not isinstance(built, base):
        raise ConfigError(f"{key}._target_ must give a {base.__name__}, got {type(built).__name__}")
    return built


def _particles(settings: Settings, initial: InitialLaw, launch: Launch) -> int:
    """A law's own size replaces the default, but not the user's or the experiment's number."""
    size = getattr(initial, "size", None)
    if size is None or "particles" in (*launch.overridden, *_own_keys("experiment", launch)):
        return settings.particles
    return size


def _dimension(settings: Settings, model: McKeanVlasovSDE, initial: InitialLaw) -> int:
    claims = {"model": getattr(model, "dim", None), "dim": settings.dim, "initial": initial.dim}
    stated = {key: dim for key, dim in claims.items() if isinstance(dim, int)}
    if len(set(stated.values())) > 1:
        found = ", ".join(f"{dim} by {key}" for key, dim in stated.items())
        advice = getattr(initial, "dim_advice", "make them agree")
        raise ConfigError(f"the state dimension is set to {found}; {advice}")
    return next(iter(stated.values()), 1)


def _coordinates(settings: Settings, dim: int) -> list[str]:
    if settings.coordinates is None:
        return ["x"] if dim == 1 else [f"x{k}" for k in range(dim)]
    if len(settings.coordinates) != dim:
        raise ConfigError(
            f"coordinates must hold a name for each of {dim} dimensions, got {settings.coordinates}"
        )
    return list(settings.coordinates)


def _own_keys(group: str, launch: Launch) -> set[Any]:
    """The keys that the chosen file of `group` sets, at its top level or under the group's name."""
    contents = [read_yaml(path)[0] for path in launch.find(f"{group}/{launch.choices[group]}")]
    return {key for content in contents for key in (*content, *(content.get(group) or ()))}


def _refuse_ambiguous_option(group: str, launch: Launch) -> None:
    """Hydra takes the first file of a name, and would silently ignore a user's edited copy."""
    files = launch.find(f"{group}/{launch.choices[group]}")
    for other in files[1:]:
        if other.read_bytes() != files[0].read_bytes():
            raise ConfigError(
                f"{group}={launch.choices[group]} is both {files[0]} and {other}; rename the second"
            )


def _without_inherited(group: str, node: Mapping[str, Any], launch: Launch) -> Mapping[str, Any]:
    """Drop what a model's file set for its own option of `group`, if the user chose another."""
    repeating = any((source / RESULT).is_file() for source in launch.sources)
    if group not in launch.overridden and not repeating:
        return node
    accepted = keyword_annotations(locate(group, node))
    if accepted is None:
        return node
    own = _own_keys(group, launch)
    if repeating:  # A run's config.yaml holds such keys too, without saying where they are from.
        shipped = [read_yaml(path)[0] for path in (packaged_conf() / "model").glob("*.yaml")]
        own |= node.keys() - {key for model in shipped for key in model.get(group) or ()}
    return {
        key: value
        for key, value in node.items()
        if key in accepted or key in own or key[0] == "_" or f"{group}.{key}" in launch.overridden
    }
