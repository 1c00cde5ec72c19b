"""The entry point of `torchmv` and `python -m torchmv`."""

import os
import signal
import sys
from collections.abc import Callable
from contextvars import Context
from pathlib import Path

import hydra

from torchmv.cli.errors import Stop, describe
from torchmv.cli.job import run_job
from torchmv.cli.plugin_defaults import replace_defaults
from torchmv.cli.quoting import with_quoted_names
from torchmv.cli.restarts import typed_arguments
from torchmv.cli.resume import with_resume_folder
from torchmv.cli.sources import install_sources, packaged_conf
from torchmv.cli.sweep import started_sweep
from torchmv.cli.terminal import escape_missing_characters
from torchmv.cli.termination import Terminated, terminable
from torchmv.cli.torchrun import rank
from torchmv.storage.atomic import write_error

_FULL_ERROR = "HYDRA_FULL_ERROR"


def main() -> None:
    """Run the command in `sys.argv`. Exit with 1 if a job did not complete, 128 + n on signal n."""
    escape_missing_characters()
    with terminable():
        context = Context()  # so that one call does not see the sweep of another
        code = max(context.run(_exit_code, stage) for stage in (_launch, _finish_sweep))
    if code:
        sys.exit(code)


def _launch() -> None:
    install_sources()
    replace_defaults()
    typed = sys.argv
    typed_arguments.set(typed[1:])
    sys.argv = with_resume_folder(with_quoted_names(typed), must_exist=not rank())
    asked = os.environ.get(_FULL_ERROR)
    # This makes Hydra raise its errors instead of printing them at length.
    os.environ[_FULL_ERROR] = "1"
    try:
        hydra.main(str(packaged_conf()), "config", version_base="1.3")(run_job)()
    except OSError as error:
        if error.filename is None:
            raise
        raise write_error(Path(error.filename), error) from error  # Hydra makes the folders
    finally:
        sys.argv = typed
        os.environ.pop(_FULL_ERROR, None)
        os.environ.update({_FULL_ERROR: asked} if asked else {})


def _finish_sweep() -> None:
    if sweep := started_sweep.get():
        sweep.finish()


def _exit_code(action: Callable[[], None]) -> int:
    """Run `action`, print a failure on one line, and return the exit code."""
    try:
        action()
    except KeyboardInterrupt as interruption:
        if not rank():
            print("interrupted", *getattr(interruption, "__notes__", ()), sep="; ", file=sys.stderr)
        return 128 + (
            interruption.number if isinstance(interruption, Terminated) else signal.SIGINT
        )
    except (Exception, Stop) as error:
        if os.environ.get(_FULL_ERROR) == "1":
            raise
        print(f"error: {describe(error)}", file=sys.stderr)
        return 1
    return 0
