"""PCFG, LowRankPCFG and SpanCRF in float32, beside torch-struct.

torch-struct's PCFG takes over 4 GB and some seconds, so it is run once; `--alone` leaves it out.
"""

import resource
import sys
import time
import warnings
from collections.abc import Callable

import psutil
import torch
from measure import arguments, matrix_product_rate, operations_launched, report, seconds

import tensorparse as tp

REPEATS = 15


def training_pass(log_partition: Callable[..., torch.Tensor], *scores: torch.Tensor):
    return lambda: torch.autograd.grad(log_partition(*scores).sum(), scores)


def ours(distribution, *scores):
    return training_pass(lambda *own: distribution(*own).log_partition(), *scores)


def once(work: Callable[[], object], device: torch.device) -> tuple[object, float, float]:
    """The result, seconds and extra bytes of one run. On a CPU it must be the largest run yet."""
    if on_gpu := device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device) if on_gpu else psutil.Process().memory_info().rss
    start = time.perf_counter()
    result = work()
    if on_gpu:
        torch.cuda.synchronize(device)
        peak = torch.cuda.max_memory_allocated(device)
    else:
        unit = 1 if sys.platform == "darwin" else 1024
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return result, time.perf_counter() - start, peak - before


def spans_and_splits(words: int, narrowest: int) -> tuple[int, int]:
    """How many spans can be split into two parts of `narrowest` words or more, and in what ways."""
    widths = range(2 * narrowest, words + 1)
    counts = [words - width + 1 for width in widths]
    return sum(counts), sum(n * ways for ways, n in enumerate(counts, 1))


def pcfg_products(words: int, labels: int, preterminals: int) -> int:
    """The multiply-adds that one sentence's inside pass needs."""
    (phrases, _), (spans, splits) = spans_and_splits(words, 1), spans_and_splits(words, 2)
    per_word = labels * preterminals * (2 * labels + preterminals + 1)
    beside_words = 2 * (phrases - words + 1) * labels**2
    return splits * labels**2 + spans * labels**3 + (words - 1) * per_word + beside_words


def low_rank_products(words: int, labels: int, preterminals: int, rank: int) -> int:
    spans, splits = spans_and_splits(words, 1)
    return rank * (splits + 3 * spans * labels + 2 * words * preterminals)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--alone", action="store_true", help="leave torch-struct's PCFG out")
    options = parser.parse_args()
    device = options.device
    warnings.simplefilter("ignore")  # torch-struct's, about torch.distributions
    import torch_struct

    torch.manual_seed(0)

    def normal(*shapes):
        return [torch.randn(shape, device=device, requires_grad=True) for shape in shapes]

    def measure(name, work, products, target=""):
        taken = seconds(work, device, REPEATS)
        report(f"{name}, forward and backward", f"{taken * 1e3:.1f} ms", target)
        # A multiply-add is two operations, and the reverse pass has two for each.
        report("  share of the matrix product rate", f"{6 * products / taken / rate:.1%}", "50%")
        report("  tensor operations launched", str(operations_launched(work)))
        return taken

    def peer_pcfg(*scores):
        return torch_struct.SentCFG(scores).partition

    small = normal((2, 5, 3), (2, 2, 5, 5), (2, 2))
    ours(tp.PCFG, *small)(), training_pass(peer_pcfg, *small)()
    pcfg = normal((16, 30, 60), (16, 30, 90, 90), (16, 30))
    counts, _, memory = once(ours(tp.PCFG, *pcfg), device)
    low_rank = normal((8, 30, 500), (8, 250, 500), (8, 750, 500), (8, 750, 500), (8, 250))
    rate = matrix_product_rate(device)
    report("float32 matrix products", f"{rate / 1e9:.0f} GFLOPS")

    taken = measure(
        "PCFG B=16 N=30 NT=30 T=60", ours(tp.PCFG, *pcfg), 16 * pcfg_products(30, 30, 60)
    )
    report("  extra memory", f"{memory / 1e6:.0f} MB")
    best = seconds(lambda: tp.PCFG(*pcfg).argmax(), device)
    report("  best trees", f"{best * 1e3:.0f} ms")
    for name, query in {
        "log partition alone": lambda: tp.PCFG(*pcfg).log_partition(),
        "10 samples a sentence": lambda: tp.PCFG(*pcfg).sample(10),
        "5 best trees": lambda: tp.PCFG(*pcfg).topk(5),
    }.items():
        report(f"  {name}", f"{seconds(torch.no_grad()(query), device, 3) * 1e3:.0f} ms")
    for scale in 5, 15:
        peaked = [(scale * score).detach().requires_grad_() for score in pcfg]
        slower = seconds(ours(tp.PCFG, *peaked), device, 3)
        report(f"  forward and backward, scores times {scale}", f"{slower * 1e3:.0f} ms")

    name, products = "LowRankPCFG B=8 N=30 NT=250 T=500 R=500", low_rank_products(30, 250, 500, 500)
    measure(name, ours(tp.LowRankPCFG, *low_rank), 8 * products, "300 ms")

    spans, peer_spans = normal((32, 51, 51, 32), (32, 50, 50, 32))
    crf = measure(
        "SpanCRF B=32 N=50 L=32", ours(tp.SpanCRF, spans), 32 * spans_and_splits(50, 1)[1]
    )
    peer = training_pass(lambda own: torch_struct.TreeCRF(own).partition, peer_spans)
    theirs = seconds(peer, device, REPEATS)
    report("  torch-struct", f"{theirs * 1e3:.1f} ms, {theirs / crf:.1f} times as long", "2 times")
    report("  torch-struct's tensor operations", str(operations_launched(peer)))
    if options.alone:
        return

    their_counts, theirs, their_memory = once(training_pass(peer_pcfg, *pcfg), device)
    torch.testing.assert_close(counts, their_counts, rtol=1e-3, atol=1e-5)
    figure = f"{theirs * 1e3:.0f} ms, {theirs / taken:.0f} times as long"
    report("torch-struct's PCFG, forward and backward", figure, "100 times")
    figure = f"{their_memory / 1e6:.0f} MB, {their_memory / memory:.0f} times as much"
    report("  extra memory", figure, "20 times")
    _, theirs, _ = once(lambda: torch_struct.SentCFG(pcfg).argmax, device)
    report("  best trees", f"{theirs * 1e3:.0f} ms, {theirs / best:.0f} times as long", "8 times")


if __name__ == "__main__":
    main()
