"""Inside-outside on GUM's sentences: two processes of one thread each, against one."""

import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from measure import arguments, once, report
from torch import Tensor

import tensorparse as tp
from tensorparse.estimation.em import estimate
from tensorparse.formats.treebank import read_treebank
from tensorparse.runtime.processes import is_first_process, process_group, wait_for_all
from tensorparse.treebanks.relative_frequency import relative_frequency


class Launch(NamedTuple):
    estimation_seconds: float
    whole_seconds: float  # with the start-up of the processes
    probabilities: Tensor


def work(folder, device):
    """What each process does under torchrun. The first prints the seconds that it took."""
    with process_group(device) as own_device:
        grammar = tp.Grammar.load(folder / "grammar").to(own_device)
        sentences = (folder / "text").read_text("utf-8").splitlines()
        wait_for_all()
        # Kept forests would favour two processes, which have twice the room for them.
        run = once(lambda: estimate(grammar, sentences, iterations=1, forest_memory=0), own_device)
        if is_first_process():
            print(run.seconds)
            grammar.save(folder / "estimated")


def torchrun(processes, *words):
    """Run a script or `-m MODULE` on this machine, one thread a process. Gives what it prints."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    line = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
    line += ["--master-addr=127.0.0.1", f"--master-port={port}", *map(str, words)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    environment["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    return subprocess.check_output(line, env=environment)


def launch(processes, folder, device):
    whole = once(lambda: torchrun(processes, __file__, f"--device={device}", f"--work={folder}"))
    probabilities = tp.Grammar.load(folder / "estimated").log_weights.detach().exp()
    return Launch(float(whole.result), whole.seconds, probabilities)


def report_speedup(title, one, two, target=""):
    report(title, f"{one:.1f} s against {two:.1f} s: {one / two:.2f} times", target)


def main():
    parser = arguments(__doc__)
    parser.add_argument("--max-length", type=int, default=20)
    parser.add_argument("--work", type=Path, help="used by the processes that this script starts")
    options = parser.parse_args()
    if options.work:
        work(options.work, options.device)
        return
    if options.data is None:
        parser.error("--data is required")
    trees = read_treebank(options.data / "treebanks" / "gum.ptb.gz")
    lines = [f"{tree.text()}\n" for tree in trees if len(tree.words()) <= options.max_length]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        relative_frequency(trees).save(folder / "grammar")
        (folder / "text").write_text("".join(lines), "utf-8")
        one = launch(1, folder, options.device)
        two = launch(2, folder, options.device)
    title = f"An iteration on {len(lines)} sentences"
    report_speedup(
        f"{title}, estimation", one.estimation_seconds, two.estimation_seconds, "1.7 times"
    )
    report_speedup(f"{title}, with start-up", one.whole_seconds, two.whole_seconds)
    difference = (one.probabilities - two.probabilities).abs().max()
    report("largest difference in a probability", f"{difference:.1e}")


if __name__ == "__main__":
    main()
