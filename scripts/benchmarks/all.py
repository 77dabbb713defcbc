"""Rerun every benchmark, one after another, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

from measure import arguments

FOLDER = Path(__file__).parent
SHARED = {"all", "measure", "dense_workloads"}  # modules that measure nothing themselves

if __name__ == "__main__":
    names = sorted({path.stem for path in FOLDER.glob("*.py")} - SHARED)
    parser = arguments(__doc__)
    parser.add_argument("--skip", action="append", default=[], choices=names)
    options = parser.parse_args()
    if options.data is None:
        parser.error("give --data, the folder of public corpora")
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
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
