"""Runs the benchmark's parts, and prints their rows as one Markdown table."""

import argparse
import platform
import sys
from pathlib import Path

import cost
import endurance
import fleet
import gauge
import imports
import listing
import pacing
import rotation
import scale
import sharing
import takeovers
from lab import Lab

PARTS = {
    "cost": cost.measure,
    "gauge": gauge.measure,
    "peers": cost.measure_peers,
    "rotation": rotation.measure,
    "fleet": fleet.measure,
    "scale": scale.measure,
    "listing": listing.measure,
    "pacing": pacing.measure,
    "sharing": sharing.measure,
    "takeovers": takeovers.measure,
    "imports": imports.measure,
    "endurance": endurance.measure,
}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS))
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part called {unknown.pop()}")

    cpu = Path("/proc/cpuinfo").read_text().split("model name")[1].split(":")[1].splitlines()[0]
    print(f"{cpu.strip()}, Linux {platform.release().split('-')[0]}, {arguments.repeats} repeats\n")
    print("| Measure | Of | Median | Range | Ratio | Target |\n|---|---|--:|--:|--:|---|")
    missed = 0
    for name in arguments.parts or PARTS:
        with Lab() as lab:
            for row in PARTS[name](lab, arguments.repeats):
                print(row, flush=True)
                missed += row.is_missed()
    sys.exit(f"\n{missed} of the targets were missed" if missed else 0)


if __name__ == "__main__":
    main()
