"""From checked settings to an experiment and the `Run` that it works on."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchmv.cli.errors import ConfigError
from torchmv.cli.launch import GROUPS, Launch
from torchmv.cli.settings import Settings
from torchmv.cli.sources import read_yaml
from torchmv.cli.targets import build, locate
from torchmv.cli.type_checks import keyword_annotations
from torchmv.experiments.run import Experiment, Run
from torchmv.model import McKeanVlasovSDE
from torchmv.reporting.report import Report
from torchmv.schemes.constrained import Constrained
from torchmv.schemes.stepper import Stepper
from torchmv.studies.initial import InitialLaw, as_law


def assemble(settings: Settings, launch: Launch, report: Report) -> tuple[Experiment, Run]:
    """Build every configured object. Nothing is drawn or written yet."""
    for group in GROUPS:
        _refuse_namesakes(group, launch)
    settings = replace(
        settings,
        scheme=_without_inherited("scheme", settings.scheme, launch),
        initial=_without_inherited("initial", settings.initial, launch),
    )
    model = _expect("model", build("model", settings.model), McKeanVlasovSDE)
    stepper = _expect("scheme", build("scheme", settings.scheme, model), Stepper)
    domain = None if settings.domain is None else build("domain", settings.domain)
    if domain is not None:
        stepper = Constrained(stepper, domain)
    stepper.to(device=settings.torch_device, dtype=settings.torch_dtype)

    initial = as_law(build("initial", settings.initial))
    dim = _dimension(settings, model, initial)

    run = Run(
        model=model,
        stepper=stepper,
        initial=initial,
        report=report,
        title=", ".join(launch.choices[group] for group in ("model", "scheme")),
        particles=_particles(settings, initial, launch),
        dim=dim,
        steps=settings.steps,
        t0=settings.t0,
        t1=settings.t1,
        seed=settings.seed,
        dtype=settings.torch_dtype,
        device=settings.torch_device,
        compile=settings.compile,
        levy_area=settings.levy_area,
        levy_tolerance=settings.levy_tolerance,
        domain=domain,
        log_points=settings.log_points,
        coordinates=_coordinates(settings, dim),
        observables={
            str(name): _function(f"observables.{name}", node)
            for name, node in settings.observables.items()
        },
        figure=None if settings.figure is None else _function("figure", settings.figure),
    )
    return _function("experiment", settings.experiment), run


def _expect(key: str, built: Any, base: type) -> Any:
    if not isinstance(built, base):
        raise ConfigError(f"{key}._target_ must give a {base.__name__}, got {type(built).__name__}")
    return built


def _function(key: str, node: Any) -> Any:
    """A function stands for itself, with the node's arguments; a class is instantiated."""
    if not isinstance(locate(key, node), type):
        node = {"_partial_": True, **node}
    built = build(key, node)
    if not callable(built):
        raise ConfigError(f"{key}._target_ must give a function, got {type(built).__name__}")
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


def _files(group: str, launch: Launch) -> list[Path]:
    name = launch.choices[group].removesuffix(".yaml")
    paths = (source / group / f"{name}.yaml" for source in launch.sources)
    return [path for path in paths if path.is_file()]


def _own_keys(group: str, launch: Launch) -> set[Any]:
    """The keys that the chosen file of `group` sets, at its top level or under the group's name."""
    contents = [read_yaml(path)[0] for path in _files(group, launch)]
    return {key for content in contents for key in (*content, *(content.get(group) or ()))}


def _refuse_namesakes(group: str, launch: Launch) -> None:
    """Hydra takes the first file of a name, and would silently ignore a user's edited copy."""
    files = _files(group, launch)
    for other in files[1:]:
        if other.read_bytes() != files[0].read_bytes():
            raise ConfigError(
                f"{group}={launch.choices[group]} is both {files[0]} and {other}; rename the second"
            )


def _without_inherited(group: str, node: Mapping[str, Any], launch: Launch) -> Mapping[str, Any]:
    """Drop what a model's file set for its own option of `group`, if the user chose another."""
    if group not in launch.overridden:
        return node
    accepted = keyword_annotations(locate(group, node))
    if accepted is None:
        return node
    own = _own_keys(group, launch)
    return {
        key: value
        for key, value in node.items()
        if key in accepted or key in own or key[0] == "_" or f"{group}.{key}" in launch.overridden
    }
