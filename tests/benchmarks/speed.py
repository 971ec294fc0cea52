"""`auto` beside a release: `python -m tests.benchmarks.speed RELEASE/bin/celltide NETWORK`.

The release gets the whole time limit. This checkout gets a quarter of it, and then all of it.
"""

import json
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import mean

import typer

from app.runtime.processes import CELLTIDE


def solved(command, network, *flags):
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "plan.json")
        words = [*command, "solve", network, "--out", out, *map(str, flags)]
        done = subprocess.run(words, capture_output=True, text=True, cwd=scratch)
        assert done.returncode in (0, 3), done.stderr
        return json.loads(out.read_text())


def main(release: Path, network: Path, time_limit_s: float = 8, at: str = "", seeds: int = 3):
    entries = {
        "release": ([release.absolute()], time_limit_s),
        "a quarter": (CELLTIDE, time_limit_s / 4),
        "the same": (CELLTIDE, time_limit_s),
    }
    plans = defaultdict(list)
    for seed in range(seeds):
        for name, (command, limit_s) in entries.items():
            flags = "--time-limit", limit_s, "--seed", seed, *["--at", at] * bool(at)
            plans[name].append(solved(command, network.absolute(), *flags))
    usual_w = mean(plan["power_w"] for plan in plans["release"])
    for name, found in plans.items():
        power_w, seconds = (
            mean(plan[key] for plan in found) for key in ("power_w", "solve_seconds")
        )
        stages = [
            (s["name"], round(s["seconds"], 2), round(s["power_w"])) for s in found[0]["stages"]
        ]
        print(f"{name}: {power_w:,.0f} W ({power_w / usual_w - 1:+.2%}) in {seconds:.1f} s", stages)


if __name__ == "__main__":
    typer.run(main)
