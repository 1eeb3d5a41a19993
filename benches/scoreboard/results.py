"""Running one tool in one setting, and the cache that keeps what it gave."""

import json
import time
import warnings
from pathlib import Path

import numpy as np

from benches.scoreboard import cases, lifelike, lifelike_report
from benches.scoreboard.tools import TOOLS, Refusal, edition


def measure(tool, setting):
    """For each number of shots, each repeat's error in each observable; or why there are none."""
    errors = {str(shots): [] for shots in cases.SHOTS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            if setting.calibration == cases.LIFELIKE:
                return lifelike_report.measure(tool, setting)
            ideal = cases.workload(setting.workload).ideal
            for day in range(cases.DAYS):
                estimate = TOOLS[tool](setting, day)
                for shots in cases.SHOTS * cases.REPEATS_A_DAY:
                    values, spent = estimate(shots)
                    assert spent <= shots, f"{tool} spent {spent} of {shots} shots in {setting}"
                    assert np.isfinite(values).all(), f"{tool} gave {values} in {setting}"
                    errors[str(shots)].append((values - ideal).tolist())
        except Refusal as refusal:
            return {"refusal": str(refusal)}
    return {"errors": errors}


def complete(cache, tools, setting):
    """Run those of `tools` that the cache has no current result for."""
    for tool in tools:
        if not cache.is_current(tool, setting):
            started = time.monotonic()
            cache.put(tool, setting, result := measure(tool, setting))
            outcome = result.get("refusal", f"{time.monotonic() - started:.1f} s")
            print(f"{' '.join(setting)} {tool}: {outcome.splitlines()[0][:100]}", flush=True)


def fingerprint(setting):
    if setting.calibration == cases.LIFELIKE:
        return lifelike.fingerprint(lifelike.Row(setting.workload, setting.device))
    return cases.fingerprint(setting)


class Cache:
    """One small JSON file for each tool and setting."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def _path(self, tool, setting):
        return self.folder / tool / f"{'-'.join(setting)}.json"

    def get(self, tool, setting):
        """The latest result on this very circuit and noise, perhaps from older code, or None."""
        path = self._path(tool, setting)
        entry = json.loads(path.read_text()) if path.exists() else {}
        return entry if entry.get("fingerprint") == fingerprint(setting) else None

    def is_current(self, tool, setting):
        entry = self.get(tool, setting)
        return entry is not None and entry["edition"] == edition(tool)

    def put(self, tool, setting, result):
        entry = {**result, "fingerprint": fingerprint(setting), "edition": edition(tool)}
        path = self._path(tool, setting)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(json.dumps(entry))
        path.with_suffix(".part").replace(path)
