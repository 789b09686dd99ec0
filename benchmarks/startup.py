"""The time to replay one small image, from the command's start to its end, beside that of its imports alone.

python -m benchmarks.startup [STUDY] [--rounds N]
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_SCOUT = Path(__file__).resolve().parents[2] / "shared" / "real" / "mrsolutions-scout" / "m0.mrd"
_IMPORTS = "import numpy, scipy.fft, h5py, pydantic.main"
_GOAL = 4


def seconds(*arguments: str | Path) -> float:
    start_s = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", nargs="?", type=Path, default=_SCOUT, help="a small Cartesian scan")
    parser.add_argument("--rounds", type=int, default=7, help="how often each is timed")
    options = parser.parse_args()
    if not options.study.exists():
        print(f"Start-up is skipped, since {options.study} is absent. Name a small Cartesian scan instead.")
        return
    with tempfile.TemporaryDirectory() as folder:
        rounds = [
            (
                seconds("-m", "client", "replay", options.study, "-o", Path(folder, f"{n}.h5")),
                seconds("-c", _IMPORTS),
            )
            for n in range(max(options.rounds, 1))
        ]
    replay_s, imports_s = map(statistics.median, zip(*rounds, strict=True))
    ratio = statistics.median(replay / imports for replay, imports in rounds)
    print(f"| Replay of `{options.study.name}`, s | `{_IMPORTS}`, s | Times as long (goal) |\n|---|---|---|")
    verdict = "met" if ratio <= _GOAL else "MISSED"
    print(f"| {replay_s:.2f} | {imports_s:.2f} | {ratio:.1f} ({_GOAL}: {verdict}) |")


if __name__ == "__main__":
    main()
