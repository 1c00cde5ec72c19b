"""Reports how many random models took each path, and how each of them ended."""

from collections import Counter, defaultdict


def pytest_terminal_summary(terminalreporter):
    endings, models, failed = defaultdict(Counter), set(), set()
    for report in terminalreporter.getreports("passed") + terminalreporter.getreports("failed"):
        notes = dict(report.user_properties)
        if report.when == "call" and "random model" in notes:
            endings[notes["path"]][notes.get("ending", "FAILED")] += 1
            models.add(notes["random model"])
            if report.failed:
                failed.add(notes["random model"])
    if models:
        terminalreporter.section(f"{len(models)} random models, of which {len(failed)} failed")
        for path, counts in sorted(endings.items()):
            parts = ", ".join(f"{count} {ending}" for ending, count in sorted(counts.items()))
            terminalreporter.line(f"{path:<32}{counts.total():>5}: {parts}")
