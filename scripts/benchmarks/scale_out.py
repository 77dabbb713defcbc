"""Inside-outside on GUM's sentences: two processes of one thread each, against one."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measure import arguments, report

import tensorparse as tp
from tensorparse.estimation.em import estimate
from tensorparse.formats.treebank import read_treebank
from tensorparse.runtime.processes import gather, is_first_process, process_group
from tensorparse.treebanks.relative_frequency import relative_frequency


def work(folder, device):
    """What each process does under torchrun. The first prints the seconds that it took."""
    with process_group(device) as own_device:
        grammar = tp.Grammar.load(folder / "grammar").to(own_device)
        sentences = (folder / "text").read_text("utf-8").splitlines()
        gather(None)
        start = time.perf_counter()
        # Kept forests would favour two processes, which have twice the room for them.
        estimate(grammar, sentences, iterations=1, forest_memory=0)
        if is_first_process():
            print(time.perf_counter() - start)
            grammar.save(folder / "estimated")


def launch(processes, folder, device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    script = [__file__, f"--device={device}", f"--work={folder}"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    environment["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    start = time.perf_counter()
    estimation = float(subprocess.check_output(torchrun + script, env=environment))
    whole = time.perf_counter() - start
    return estimation, whole, tp.Grammar.load(folder / "estimated").log_weights.detach().exp()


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
