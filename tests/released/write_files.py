"""Write the files that the tests in this folder open. Run it with the code that is to write them:

    PYTHONPATH=<checkout of 3c4d6a5> python write_files.py 3c4d6a5
    PYTHONPATH=<checkout of 011e704> python write_files.py model-with-state --model-with-state
    PYTHONPATH=<checkout of c8a9437> python write_files.py c8a9437 --features

The first release did not store a model's state, so that checkpoint comes from a later commit.
Never write the files again with newer code to make a test pass: users still have the old ones.
"""

import argparse
import inspect
import json
import pickle
import pkgutil
import re
import shutil
import tempfile
import tomllib
import zipfile
from contextlib import chdir, suppress
from pathlib import Path

import released_cases as cases
import torch

import torchmv as mv

CHECKOUT = Path(mv.__file__).parents[1]
# What the manual names without its full path.
MEMBERS = {
    "BrownianPath": "increments common_increments iterate split from_replica",
    "EmpiricalMeasure": "atoms size mean var cov expect interact cdf weighted_expect "
    "conditional_expect quantile density",
    "Increment": "measure",
    "McKeanVlasovSDE": "drift diffusion noise commutative",
    "SampledPath": "increments common_increments iterate",
    "Stepper": "forward traceable",
    "experiments.run": "Run Outcome",
}


def write_checkpoints(folder):
    results = {}
    for name, case in cases.SOLVES.items():
        case.interrupt(folder / f"{name}.pt")
        results[name] = cases.outputs(case.solve())
    for name, study in cases.STUDIES.items():
        with cases.watching_writes(interrupt=True), suppress(KeyboardInterrupt):
            study(checkpoint=folder / f"{name}-interrupted.pt")
        results[name] = study(checkpoint=folder / f"{name}-finished.pt").table()
    return results


def write_pickles(folder):
    def dump(name, value):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
        torch.save(value, folder / f"{name}.pt")

    results = {}
    for name, case in cases.STEPPERS.items():
        dump(f"{name}-fresh", stepper := case.stepper())
        case.solve(stepper)
        dump(f"{name}-used", stepper)
        results[name] = case.step(stepper)
    for name, case in cases.SHIPPED_MODELS.items():
        dump(name, case.stepper().model)
        torch.save(case.stepper().state_dict(), folder / f"{name}-state-dict.pt")
    for name, (build, use) in cases.OBJECTS.items():
        dump(name, value := build())
        results[name] = use(value)
    return results


def write_feature_checkpoints(folder):
    results = {}
    for name, case in features.SOLVES.items():
        case.interrupt(folder / f"{name}.pt")
        results[name] = features.outputs(case.solve())
    return results


def write_feature_pickles(folder):
    results = {}
    for name, case in features.STEPPERS.items():
        case.solve(stepper := case.stepper())
        torch.save(stepper, folder / f"{name}.pt")
    for name in features.CONTINUED:
        torch.save(solution := features.SOLVES[name].solve(), folder / f"{name}-solution.pt")
        results[name] = features.continued(name, solution)
    return results


def write_run_folders(folder, commands):
    """Event files and tracebacks name the machine, and figures are large, so they are left out."""
    Path("particles.csv").write_text(cases.PARTICLE_FILE)
    for name, arguments in commands.items():
        for ending, code in (("interrupted", 130), ("finished", 0)):
            run = f"{name}-{ending}"
            with cases.watching_writes(interrupt=ending == "interrupted"):
                assert cases.command(*arguments.split(), f"hydra.run.dir={run}") == code, run
            left_out = shutil.ignore_patterns("events.*", "error.txt", "*.png")
            shutil.copytree(run, folder / run, ignore=left_out)


def public_paths():
    files = [CHECKOUT / "README.md", *CHECKOUT.glob("docs/**/*.md")]
    text = "\n".join(file.read_text() for file in [*files, *CHECKOUT.glob("conf/**/*.yaml")])
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    paths = {f"torchmv.{owner}.{name}" for owner in MEMBERS for name in MEMBERS[owner].split()}
    paths.add(project["scripts"]["torchmv"].replace(":", "."))
    paths |= {f"torchmv{rest}" for rest in re.findall(r"\b(?:torch)?mv((?:\.\w+)+)", text)}
    for module in (mv, mv.models):
        paths |= {f"{module.__name__}.{name}" for name in module.__all__}
    return sorted(paths)


def parameters(function):
    """The name, the kind and the default of each public parameter; None if it has no signature."""
    with suppress(TypeError, ValueError):
        return [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(function).parameters.values()
            if not p.name.startswith("_")
        ]


def write_signatures(file):
    paths = public_paths()
    lines = [f'"{path}": {json.dumps(parameters(pkgutil.resolve_name(path)))}' for path in paths]
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_archive(file, write, *arguments):
    """Pack the files of `write`, and the results that it returns, into one archive."""
    folder = Path(file.stem)
    folder.mkdir()
    if results := write(folder, *arguments):
        torch.save(results, folder / "results.pt")
    with zipfile.ZipFile(file, "w") as archive:
        for path in sorted(filter(Path.is_file, folder.rglob("*"))):
            entry = zipfile.ZipInfo(path.as_posix())
            archive.writestr(entry, path.read_bytes(), zipfile.ZIP_DEFLATED)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("out", type=Path)
    parser.add_argument("--model-with-state", action="store_true")
    parser.add_argument("--features", action="store_true")
    options = parser.parse_args()
    out = options.out.resolve()
    out.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        if options.model_with_state:
            cases.MODEL_WITH_STATE.interrupt(out / "checkpoint.pt")
            torch.save(cases.outputs(cases.MODEL_WITH_STATE.solve()), out / "result.pt")
        elif options.features:
            import feature_cases as features  # The first release cannot import it.

            write_signatures(out / "signatures.json")
            write_archive(out / "checkpoints.zip", write_feature_checkpoints)
            write_archive(out / "pickles.zip", write_feature_pickles)
            write_archive(out / "run-folders.zip", write_run_folders, features.COMMANDS)
            torch.save({key: features.stream(*key) for key in features.STREAMS}, out / "streams.pt")
        else:
            write_signatures(out / "signatures.json")
            write_archive(out / "checkpoints.zip", write_checkpoints)
            write_archive(out / "pickles.zip", write_pickles)
            write_archive(out / "run-folders.zip", write_run_folders, cases.COMMANDS)
