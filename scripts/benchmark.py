"""Time torchmv and its peers in turn on the same work, and hold the ratios against the targets.

    pip install -e ".[bench]"
    python scripts/benchmark.py                       # every work; keep the machine quiet
    python scripts/benchmark.py example2 --peers c    # one work against one peer
    python scripts/benchmark.py --device cuda

Markdown goes to standard output, and every timing to a JSON file. The exit code is 1 if a run
failed or two implementations disagreed. A missed target or a missing peer is only reported.
"""

import argparse
import json
import sys
import time
from dataclasses import asdict
from pathlib import Path

from benchmarks import worker
from benchmarks.peers import OTHERS
from benchmarks.race import Bench, Settings
from benchmarks.report import Row, markdown, preamble
from benchmarks.works import WORKS


def parse() -> argparse.Namespace:
    works = "\n".join(f"  {name:18}{work.title}" for name, work in WORKS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"works:\n{works}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("works", nargs="*", metavar="WORK", help="default: all")
    add("--peers", nargs="*", choices=OTHERS, default=OTHERS, help="default: all")
    add("--device", default="cpu", help="cpu, cuda or cuda:N")
    add("--quick", action="store_true", help="tiny sizes: checks agreement, judges no target")
    add("--eager", action="store_true", help="run torchmv with compile=False")
    add("--repeats", type=int, default=5, help="calls behind each median (default: 5)")
    add("--seconds", type=float, default=0.3, help="shortest timed call (default: 0.3)")
    add("--output", type=Path, default=Path("runs/benchmark.json"), help="default: %(default)s")
    options = parser.parse_args()
    if unknown := [name for name in options.works if name not in WORKS]:
        parser.error(f"unknown work {unknown[0]!r}; choose from {', '.join(WORKS)}")
    if options.repeats < 1 or not 0 < options.seconds < float("inf"):
        parser.error("--repeats and --seconds must be positive")
    if options.output.is_dir():
        parser.error(f"--output must name a file, but {options.output} is a folder")
    return options


def run(bench: Bench, name: str) -> dict:
    """Print one work's table. A failure keeps the rows before it, and the other works go on."""
    work, rows, start = WORKS[name], [], time.perf_counter()
    print(f"running {name}", file=sys.stderr, flush=True)
    try:
        for row in work.rows(bench):
            rows.append(row)
    except Exception as error:
        rows.append(Row("the rest of this work", None, status="failed", detail=worker.cause(error)))
    judged = not bench.settings.quick
    print(markdown(work.title, rows, judged), flush=True)
    return {
        "title": work.title,
        "seconds": time.perf_counter() - start,
        "rows": [{**asdict(row), "verdict": row.verdict(judged)} for row in rows],
        "timings": bench.finish_work(),
    }


def main() -> int:
    options = parse()
    settings = Settings(
        device=options.device,
        peers=tuple(options.peers),
        quick=options.quick,
        compile=not options.eager,
        repeats=1 if options.quick else options.repeats,
        seconds=0.0 if options.quick else options.seconds,
    )
    options.output.parent.mkdir(parents=True, exist_ok=True)
    with Bench(settings) as bench:
        try:
            machine = bench.call("torchmv", worker.machine, settings.device)
        except ValueError as error:
            sys.exit(f"error: {error}")
        print(preamble(machine, settings.quick, settings.compile), flush=True)
        works = {}
        for name in options.works or WORKS:
            works[name] = run(bench, name)
            results = {"machine": machine, "settings": asdict(settings), "works": works}
            options.output.write_text(json.dumps(results, indent=1))
    seconds = sum(work["seconds"] for work in works.values())
    print(f"done in {seconds:.0f} s; results in {options.output}", file=sys.stderr)
    verdicts = {row["verdict"] for work in works.values() for row in work["rows"]}
    return int(bool(verdicts & {"failed", "disagrees"}))


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # It may lack Greek letters.
    sys.exit(main())
