"""Count the wrong verdicts, derivatives and error bars on problems whose answers are known.

    python -m benchmarks.known_answers [FAMILY ...] [--dtype D] [--count N] [--seed S] [--json]

Each family is compiled once for each dtype, and solves all its instances in every pose.
"""

import argparse
import json

from benchmarks.known_answers.families import FAMILIES
from benchmarks.known_answers.instances import POSES
from benchmarks.known_answers.scoring import ALLOWED, FAULTS, score
from benchmarks.report import print_setting, print_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--dtype", choices=ALLOWED, help="both, if left out")
    parser.add_argument("--count", type=int, default=300, help="the instances in each pose")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", action="store_true", help="a line for each row, and no table")
    options = parser.parse_args()
    if strangers := set(options.families) - set(FAMILIES):
        parser.error(f"There is no family {', '.join(strangers)}.")

    rows = []
    for name in options.families or FAMILIES:
        for dtype in [options.dtype] if options.dtype else ALLOWED:
            found = score(name, dtype, options.count, options.seed)
            if options.json:
                print(json.dumps([name, dtype, found]), flush=True)
            counts = [sum(found[fault].values()) for fault in FAULTS]
            poses = [pose for pose in POSES if any(pose in found[fault] for fault in FAULTS)]
            rows.append([name, dtype, *counts, ", ".join(poses)])
    if not options.json:
        print_setting()
        print(f"Each row has {options.count * len(POSES):,} solves.")
        print_table(["family", "dtype", *FAULTS, "poses with a fault"], rows)


if __name__ == "__main__":
    main()
