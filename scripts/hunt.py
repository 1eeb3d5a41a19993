"""Run the generated tests on over 100,000 circuits, and count what each one met.

`HUNT_CASES` scales the whole hunt, and `HUNT_SEED` draws other cases. Arguments go to pytest.
"""

import os
import re
import subprocess
import sys
from collections import Counter, defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import pytest

# How many times its usual number of cases each suite takes. The cheap ones take the most.
SUITES = {
    "tests/differential/test_rewrites.py": 80,
    "tests/differential/test_shortcuts.py": 90,
    "tests/differential/test_differential.py": 10,
    "tests/metamorphic": 8,
}


def run(suite: str, multiplier: float) -> tuple[bool, list[ElementTree.Element]]:
    """Whether pytest was content, and its record of each test."""
    with TemporaryDirectory() as folder:
        report = Path(folder, "report.xml")
        command = [sys.executable, "-m", "pytest", "--quiet", suite, *sys.argv[1:]]
        command += [f"--junitxml={report}", "--override-ini=junit_family=xunit1"]
        ended = subprocess.run(command, env={**os.environ, "HUNT_CASES": str(multiplier)})
        passed = ended.returncode in (pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED)
        return passed, list(ElementTree.parse(report).iter("testcase"))


def main() -> int:
    scale = float(os.environ.get("HUNT_CASES", "1"))
    counts: dict[str, Counter] = defaultdict(Counter)
    replays, passed = [], True
    for suite, multiplier in SUITES.items():
        content, tests = run(suite, scale * multiplier)
        passed &= content
        for test in tests:
            name = f"{test.get('file')}::{test.get('name')}"
            own = counts[name.partition("[")[0]]
            own.update({each.get("name"): int(each.get("value")) for each in test.iter("property")})
            for failure in test.iter("failure"):
                whole = (
                    f"HUNT_SEED={os.environ.get('HUNT_SEED', 0)} HUNT_CASES={scale * multiplier}"
                )
                seeds = dict.fromkeys(re.findall(r"HUNT_SEED=\d+", failure.text or "")) or [whole]
                replays += [f"{seed} .venv/bin/python -m pytest '{name}'" for seed in seeds]
    print(f"\n{sum(own['circuits'] for own in counts.values()):9,} circuits in all")
    for name, own in counts.items():
        if circuits := own.pop("circuits", 0):
            met = ", ".join(f"{label} {number:,}" for label, number in sorted(own.items()))
            print(f"{circuits:9,} {name}  {met}")
    print(f"\n{len(replays)} failed.", *replays, sep="\n")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
