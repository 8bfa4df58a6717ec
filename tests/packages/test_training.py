"""The load that guides a release's optimization still runs against the present binary."""

import re
import sys

from harness import BINARY, ROOT, output


def test_the_training_load_runs_in_both_modes(tmp_path):
    printed = output(sys.executable, ROOT / "deploy/release/train.py", BINARY, tmp_path)
    default, both = re.findall(r"Trained on (\d+) calls and (\d+) refreshes", printed)
    for first, total in zip(map(int, default), map(int, both), strict=True):
        assert 0 < first < total
