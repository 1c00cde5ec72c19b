"""Check torchmv's CUDA path against eager runs on the CPU.

    python scripts/check_cuda.py                # on a GPU; then it prints the benchmark
    python scripts/check_cuda.py --interpret    # without one; this needs the extra "triton"

With --interpret, Inductor writes its kernels for an imagined GPU, and Triton's interpreter runs
them. That shows their values, and the launches and host waits of a step. All kernels are then built
for sm_80 and sm_90. The exit code is 1 if a check fails.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from cuda_check.cases import CASES

HERE = Path(__file__).parent


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"default: all of {', '.join(CASES)}")
    add("--interpret", action="store_true", help="use Triton's interpreter in place of a GPU")
    add("--device", default="cuda", help="the GPU to check (default: cuda)")
    add("--no-benchmark", action="store_true", help="check the results only")
    options = parser.parse_args()
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"unknown case {unknown[0]!r}; choose from {', '.join(CASES)}")
    return options


def interpret(cases: list[str]) -> int:
    """Triton either interprets or builds, so each of the two has a process of its own."""
    with tempfile.TemporaryDirectory() as kernels:
        stages = ["cuda_check.interpreted", kernels, *cases], ["cuda_check.build", kernels]
        return max(bool(subprocess.call([sys.executable, "-m", *s], cwd=HERE)) for s in stages)


def main() -> int:
    options = parse()
    cases = options.cases or list(CASES)
    if options.interpret:
        return interpret(cases)
    from cuda_check.on_device import check

    if (code := check(options.device, cases)) or options.no_benchmark:
        return code
    return subprocess.call([sys.executable, HERE / "benchmark.py", "--device", options.device])


if __name__ == "__main__":
    sys.exit(main())
