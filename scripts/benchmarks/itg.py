"""The ITG kernel: time per pair, share of the matrix product rate, and operations launched.

With --data, also one inside-outside pass over Multi30k en-de under a lexicon learned from it.
"""

import math
import resource
import time
from collections import Counter

import torch
from measure import arguments, matrix_product_rate, operations_launched, report, seconds

import tensorparse as tp
from tensorparse.dense.itg.kernel import ITGKernel
from tensorparse.formats.parallel import read_parallel

SIZES = [(256, 13, ""), (32, 20, "3 ms"), (4, 40, "80 ms"), (1, 60, "")]
PAIRS_AT_ONCE = 1024


def useful_operations(n, m):
    """Two orientations of a multiply and an add for each split of both sides, three times over."""
    return 12 * math.comb(n + 1, 3) * math.comb(m + 1, 3)


def random_scores(batch, n, device, rate):
    shapes = (batch, n, n), (batch, n), (batch, n)
    scores = [torch.randn(shape, device=device, requires_grad=True) for shape in shapes]

    def both_ways():
        tp.ITG(*scores).log_partition().sum().backward()

    def forward():
        with torch.no_grad():
            tp.ITG(*scores).log_partition()

    repeats = 5 if n < 40 else 3 if n < 60 else 1
    elapsed = seconds(both_ways, device, repeats) / batch
    share = useful_operations(n, n) / elapsed / rate
    return (
        f"{1e3 * elapsed:.3g} ms a pair, {share:.1%} of the rate, "
        f"{operations_launched(both_ways)} operations; "
        f"forward {1e3 * seconds(forward, device, repeats) / batch:.3g} ms, "
        f"best trees {1e3 * seconds(tp.ITG(*scores).argmax, device, 1) / batch:.3g} ms"
    )


def corpus_pass(pairs, lexicon):
    """Every pair whole and unpruned. Only the ITG is timed, and not the lookup of its scores."""
    elapsed, precisions = 0.0, Counter()
    inside = ITGKernel.inside

    def counted(kernel, scores, lengths, needed):
        precisions[scores[0].dtype] += len(lengths)
        return inside(kernel, scores, lengths, needed)

    ITGKernel.inside = counted
    pairs = sorted(pairs, key=lambda pair: tuple(map(len, pair)))
    for start in range(0, len(pairs), PAIRS_AT_ONCE):
        batch = pairs[start : start + PAIRS_AT_ONCE]
        source_nulls, target_nulls = lexicon.log_frequencies(batch)
        links = lexicon.log_probabilities(batch)[0] + source_nulls[:, :, None]
        lengths = [list(map(len, pair)) for pair in batch]
        began = time.perf_counter()
        marginals = tp.ITG(links, source_nulls, target_nulls, lengths, inverted=-2.0).marginals()
        marginals[0].sum().item()
        elapsed += time.perf_counter() - began
    ITGKernel.inside = inside
    return elapsed, precisions[torch.float64]


def main():
    parser = arguments(__doc__)
    parser.add_argument("--aligner", help="a saved aligner for Multi30k en-de, to skip training")
    parser.add_argument("--every", type=int, default=1, help="parse one pair in so many")
    parser.add_argument("--only", choices=["random", "corpus"])
    options = parser.parse_args()
    torch.manual_seed(0)
    rate = matrix_product_rate(options.device)
    report("matrix product rate", f"{rate / 1e9:.0f} GFLOPS")
    for batch, n, target in SIZES if options.only != "corpus" else ():
        report(f"B={batch}, {n}x{n}", random_scores(batch, n, options.device, rate), target)
    if options.data is None or options.only == "random":
        return
    files = [options.data / "multi30k" / f"train.{language}.gz" for language in ("en", "de")]
    pairs = [pair for pair in read_parallel(files) if all(pair)]
    if options.aligner:
        aligner = tp.Aligner.load(options.aligner, options.device)
    else:
        aligner = tp.Aligner.train(pairs, passes=(2, 2, 0), device=options.device)
    pairs = pairs[:: options.every]
    elapsed, redone = corpus_pass(pairs, aligner.lexicon)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    report(
        f"inside-outside over {len(pairs)} pairs of Multi30k",
        f"{elapsed:.1f} s, {memory:.2f} GiB for the process, {redone} pairs redone in float64",
        "60 s and 3 GB for 29,000",
    )


if __name__ == "__main__":
    main()
