"""Inside-outside on GUM's sentences: two processes of one thread each, against one."""

import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import arguments, once, report

import tensorparse as tp
from tensorparse.estimation.em import estimate
from tensorparse.formats.treebank import read_treebank
from tensorparse.runtime.processes import is_first_process, process_group, wait_for_all
from tensorparse.treebanks.relative_frequency import relative_frequency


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
    return float(whole.result), whole.seconds, probabilities


def main():
    parser = arguments(__doc__)
    parser.add_argument("--max-length", type=int, default=20)
    parser.add_argument("--work", type=Path, help="used by the processes that this script starts")
    options = parser.parse_args()
    if options.work:
        return work(options.work, options.device)
    if options.data is None:
        parser.error("--data is required")
    trees = read_treebank(options.data / "treebanks" / "gum.ptb.gz")
    lines = [f"{tree.text()}\n" for tree in trees if len(tree.words()) <= options.max_length]
    with tempfile.TemporaryDirectory() as name:
        relative_frequency(trees).save((folder := Path(name)) / "grammar")
        (folder / "text").write_text("".join(lines), "utf-8")
        one, two = (launch(processes, folder, options.device) for processes in (1, 2))
    for what, slow, fast in zip(["estimation", "with start-up"], one, two, strict=False):
        figure = f"{slow:.1f} s against {fast:.1f} s: {slow / fast:.2f} times"
        target = "1.7 times" if what == "estimation" else ""
        report(f"An iteration on {len(lines)} sentences, {what}", figure, target)
    report("largest difference in a probability", f"{(one[2] - two[2]).abs().max():.1e}")
    return None


if __name__ == "__main__":
    main()
