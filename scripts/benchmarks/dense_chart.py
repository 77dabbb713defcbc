"""The five dense distributions in float32: every query, on fused loops and on tensors.

A training pass is the log partition and its gradient. Its *share* is that of the rate of a large
matrix product, counting only the multiply-adds that the recurrence needs.
"""

import itertools
import os
import statistics
import tempfile

import torch
from dense_workloads import QUERIES, WORKLOADS, work_of
from measure import (
    CPU,
    arguments,
    format_seconds,
    fresh_process,
    in_fresh_process,
    matrix_product_rate,
    once,
    report,
    typical_seconds,
)

TRAINING = "training pass"
TURNS = 3


def times(names: list[str], queries: list[str], device: torch.device, kernels: str, batch=None):
    """The seconds of each query on each workload."""
    os.environ["TENSORPARSE_KERNELS"] = kernels
    return {
        (name, query): typical_seconds(work_of(name, query, device, batch), device)
        for name in names
        for query in queries
        if query not in WORKLOADS[name].too_slow
    }


def report_beside(release, names: list[str], queries: list[str], device: torch.device) -> None:
    """The two versions take turns, since the host's speed drifts from one minute to the next."""
    with fresh_process() as here, fresh_process(release) as there:
        for name, query in itertools.product(names, queries):
            if query in WORKLOADS[name].too_slow:
                continue
            work, key = ([name], [query], device), (name, query)
            ratios: dict[str, list[float]] = {"auto": [], "tensors": []}
            for _ in range(TURNS):
                theirs = there(times, *work, "auto")[key]
                for kernels, own in ratios.items():
                    own.append(theirs / here(times, *work, kernels)[key])
            fused, on_tensors = map(statistics.median, ratios.values())
            figure = f"{release.name}: {fused:.1f} times as long; {on_tensors:.1f} times tensors"
            report(f"{WORKLOADS[name].title}, {query}", figure)


def first_call(name: str, query: str, cache: str) -> float:
    """What the first call in a process takes beyond the second."""
    os.environ["NUMBA_CACHE_DIR"] = cache
    work = work_of(name, query, CPU)
    return once(work).seconds - once(work).seconds


def report_waits() -> None:
    """Minimum-risk trees wait the longest, since they need three loops."""
    queries = TRAINING, "gradient of a loss on marginals", "best trees", "minimum-risk trees"
    for name, query in itertools.product(["pcfg", "itg-20"], queries):
        with tempfile.TemporaryDirectory() as cache:
            first, later = (in_fresh_process(first_call, name, query, cache) for _ in range(2))
        figure = f"{format_seconds(first)}; in a later process {format_seconds(later)}"
        report(f"the wait for the compiler: {name}, {query}", figure)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--queries", nargs="+", choices=QUERIES, default=list(QUERIES))
    parser.add_argument("--no-waits", action="store_true", help="do not time the compiler")
    options = parser.parse_args()
    names, device = options.only, options.device
    queries = [TRAINING, *(query for query in options.queries if query != TRAINING)]

    rate = matrix_product_rate(device)
    report("float32 matrix products", f"{rate / 1e9:.0f} GFLOPS")
    ours = in_fresh_process(times, names, queries, device, "auto")
    alone = in_fresh_process(times, names, [TRAINING], device, "auto", 1)
    on_tensors = in_fresh_process(times, names, [TRAINING], device, "tensors")

    def share(name: str, batch: int, taken: float) -> str:
        # A multiply-add is two operations, and the reverse pass has two for each.
        return f"{6 * batch * WORKLOADS[name].multiplications() / taken / rate:.0%} share"

    for name in names:
        workload, key = WORKLOADS[name], (name, TRAINING)
        for title, batch, taken in (
            (workload.title, workload.batch, ours[key]),
            ("  one input", 1, alone[key]),
        ):
            report(title, f"{format_seconds(taken)}; {share(name, batch, taken)}")
        report("  on tensors", format_seconds(on_tensors[key]))
        for query in queries[1:]:
            if taken := ours.get((name, query)):
                passes = f"{taken / ours[key]:.1f} training passes"
                report(f"  {query}", f"{format_seconds(taken)}; {passes}")
    if options.beside:
        report_beside(options.beside, names, queries, device)
    if device == CPU and not options.no_waits:
        report_waits()


if __name__ == "__main__":
    main()
