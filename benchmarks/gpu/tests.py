"""Runs the tests that take a device, on all cores, and records how they ended."""

from __future__ import annotations

import os
import re
import signal
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from .record import Record

_TESTS = Path(__file__).parents[2] / "tests"
_FIRST = ("gpu", "matrix")  # In case the time runs out.
_COMPILING_CORES, _MOST_WORKERS, _MOST_FAILURES = 4, 12, 40


def _command(args: Any, report: Path) -> list[Any]:
    rest = sorted(
        p.name for p in _TESTS.iterdir() if p.name not in _FIRST and any(p.glob("test_*"))
    )
    workers = min(max(2, (os.cpu_count() or 1) - _COMPILING_CORES), _MOST_WORKERS)
    chosen = f"{args.device.type} and ({args.select})" if args.select else args.device.type
    options = ["-q", "--tb=short", "--skip-missing", "-k", chosen, f"--junitxml={report}"]
    # If pytest-benchmark is installed, it warns of xdist, and a warning is an error.
    sharing = ["-n", str(workers), "--dist", "worksteal", "-p", "no:benchmark"]
    files = [_TESTS / name for name in (*_FIRST, *rest)] + sorted(_TESTS.glob("test_*.py"))
    return [sys.executable, "-m", "pytest", *options, *sharing, *files]


def run(args: Any, seconds: float) -> None:
    record, report = Record(args), args.out.resolve() / "tests.xml"
    record.write("tests", [], finished=False)
    report.unlink(missing_ok=True)
    with (args.out / "tests.log").open("w") as log:
        pytest = subprocess.Popen(_command(args, report), cwd=_TESTS.parent, stdout=log, stderr=log)
        try:
            pytest.wait(seconds)
        except subprocess.TimeoutExpired:
            pytest.send_signal(signal.SIGINT)  # It writes its report, and ends.
            with suppress(subprocess.TimeoutExpired):
                pytest.wait(20)
        finally:
            pytest.kill()
    if report.exists():
        outcomes, failures = _outcomes(report)
        rows = [{"Outcome": outcome, "Tests": count} for outcome, count in outcomes.most_common()]
        record.write("tests", rows, pytest.returncode in (0, 1), failures[:_MOST_FAILURES])


def _outcomes(report: Path) -> tuple[Counter[str], list[str]]:
    outcomes, failures = Counter[str](), []
    for case in ElementTree.parse(report).iter("testcase"):
        ends = {child.tag: child for child in case}
        if (failure := ends.get("failure", ends.get("error"))) is not None:
            outcomes["Failed"] += 1
            message = failure.get("message", "").partition("\n")[0][:160]
            failures.append(f"{case.get('classname')}::{case.get('name')}: {message}")
        elif "skipped" in ends:
            skip = ends["skipped"]
            missing = re.search(r"No module named '\w+'", skip.text or "")
            reason = missing[0] if missing else skip.get("message")
            outcomes[f"Skipped: {reason}"] += 1
        elif case.get("name"):
            outcomes["Passed"] += 1
    return outcomes, failures
