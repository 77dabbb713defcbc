"""Rerun every benchmark, one after another, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

from measure import arguments

FOLDER = Path(__file__).parent
SHARED = {"all", "measure", "dense_workloads"}  # modules that measure nothing themselves


def main() -> None:
    names = sorted({path.stem for path in FOLDER.glob("*.py")} - SHARED)
    parser = arguments(__doc__, needs_data=True)
    parser.add_argument("--skip", action="append", default=[], choices=names)
    options = parser.parse_args()
    settings = ["--device", str(options.device), "--data", str(options.data)]
    if options.beside:
        settings += ["--beside", str(options.beside)]
    failed = []
    for name in names:
        if name in options.skip:
            continue
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, FOLDER / f"{name}.py", *settings]).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
