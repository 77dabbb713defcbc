"""The word aligner: its error rate on XL-WA and Hansards, and its speed and memory on Multi30k."""

import importlib.util
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import product
from unittest import mock

import torch
from measure import arguments, report

import tensorparse as tp
from tensorparse.alignment.accuracy import accuracy
from tensorparse.alignment.words import model
from tensorparse.alignment.words.bitext import Bitext
from tensorparse.alignment.words.training import reestimate
from tensorparse.dense.itg import kernel
from tensorparse.formats.links import parse_links, read_gold, read_links
from tensorparse.formats.parallel import read_parallel

LANGUAGES = ["es", "et", "hu", "nl", "ru"]


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def grow_diag_final_and(forward, backward):
    """Koehn's symmetrization, which is how eflomal's two directions are usually joined."""
    links, size = set(forward) & set(backward), -1

    def unlinked(link):
        return [all(link[side] != other[side] for other in links) for side in (0, 1)]

    while size != len(links):
        size = len(links)
        for i, j in sorted({*forward, *backward} - links):
            near = product(range(i - 1, i + 2), range(j - 1, j + 2))
            if links.intersection(near) and any(unlinked((i, j))):
                links.add((i, j))
    for link in [*forward, *backward]:
        if all(unlinked(link)):
            links.add(link)
    return links


def eflomal_links(pairs):
    import eflomal

    sides = ([" ".join(words).lower() for words in side] for side in zip(*pairs, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        paths = f"{folder}/forward", f"{folder}/backward"
        aligner = eflomal.Aligner(source_prefix_len=4, target_prefix_len=4)
        aligner.align(*sides, links_filename_fwd=paths[0], links_filename_rev=paths[1])
        return list(map(grow_diag_final_and, *map(read_links, paths)))


def error_rates(options):
    """The whole command, start-up included."""
    files = {name: (options.data / "xlwa" / name, 0) for name in LANGUAGES}
    files["Hansards"] = options.data / "hansards" / "enfr", 1
    rates = {}
    for name in options.languages:
        stem, base = files[name]
        text, gold = stem.with_suffix(".txt"), read_gold(stem.with_suffix(".gold"), base=base)
        command = [sys.executable, "-m", "tensorparse", "align", text, f"--device={options.device}"]
        run, seconds = timed(lambda: subprocess.run(command, capture_output=True, check=True))  # noqa: B023
        found = accuracy(map(parse_links, run.stdout.decode().splitlines()), gold)
        rates[name] = 100 * found.error_rate
        report(f"{name}, tensorparse align", f"{found}, {seconds:.1f} s", "45 s")
        if importlib.util.find_spec("eflomal"):
            links, seconds = timed(lambda: eflomal_links(read_parallel(text)))  # noqa: B023
            report(f"{name}, eflomal on prefixes", f"{accuracy(links, gold)}, {seconds:.1f} s")
    if rates.keys() >= set(LANGUAGES):
        report("mean AER on XL-WA", f"{statistics.mean(map(rates.get, LANGUAGES)):.1f}", "24")


def multi30k(options):
    folder = options.data / "multi30k"
    return list(read_parallel([folder / "train.en.gz", folder / "train.de.gz"]))


def speed(options):
    pairs = multi30k(options)
    aligner, seconds = timed(lambda: tp.Aligner.train(pairs, device=options.device))
    report("Multi30k, training", f"{seconds:.1f} s")
    report("Multi30k, links", f"{timed(lambda: aligner.align(pairs))[1]:.1f} s")


def one_pass(options):
    """A whole step of EM: lexicon, both hidden Markov models, inside-outside, and the counts."""
    import resource

    pairs = multi30k(options)
    start = tp.Aligner.train(pairs, passes=(1, 1, 0), device=options.device).model
    text = Bitext((pair for _ in range(options.copies) for pair in pairs), options.device)
    if options.uncut:
        model.CUTTING = sys.maxsize, 0
    _ = text.likeness
    with mock.patch.object(kernel, "require_memory", wraps=kernel.require_memory) as guard:
        _, seconds = timed(lambda: reestimate(start, text, "ITG", 100).orientations.tolist())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    if options.device.type == "cuda":
        peak = torch.cuda.max_memory_allocated(options.device)
    work = f"one ITG pass over {len(text):,} pairs{', none cut' if options.uncut else ''}"
    report(work, f"{seconds:.1f} s, peak {peak / 1e9:.2f} GB", "60 s for 29,000, 3 GB")
    chart = max(call.args[0] for call in guard.call_args_list)
    report("its largest chart", f"{chart / 1e6:.1f} MB", "unchanged on ten times the text")


def main():
    parts = {"aer": error_rates, "pass": one_pass, "speed": speed}
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--languages", nargs="+", default=[*LANGUAGES, "Hansards"])
    parser.add_argument("--copies", type=int, default=1, help="repeat the text of the pass")
    parser.add_argument("--uncut", action="store_true", help="parse every pair of the pass whole")
    options = parser.parse_args()
    if options.data is None:
        parser.error("--data is required")
    for name in [options.only] if options.only else parts:
        parts[name](options)


if __name__ == "__main__":
    main()
