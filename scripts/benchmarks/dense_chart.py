"""The five dense distributions in float32: every query, on fused loops and on tensors.

A training pass is the log partition and its gradient. Its *share* is that of the rate of a large
matrix product, counting only the multiply-adds that the recurrence needs.
"""

import os
import tempfile

import torch
from dense_workloads import QUERIES, WORKLOADS, work_of
from measure import (
    CPU,
    arguments,
    format_seconds,
    in_fresh_process,
    matrix_product_rate,
    once,
    report,
    typical_seconds,
)

TRAINING = "training pass"


def times(names: list[str], queries: list[str], device: torch.device, kernels: str, batch=None):
    """The seconds of each query on each workload."""
    os.environ["TENSORPARSE_KERNELS"] = kernels
    return {
        (name, query): typical_seconds(work_of(name, query, device, batch), device)
        for name in names
        for query in queries
        if query not in WORKLOADS[name].too_slow
    }


def first_call(name: str, query: str, cache: str) -> float:
    """What the first call in a process takes beyond the second."""
    os.environ["NUMBA_CACHE_DIR"] = cache
    work = work_of(name, query, CPU)
    return once(work).seconds - once(work).seconds


def report_waits() -> None:
    for name, query in ("pcfg", TRAINING), ("itg-20", TRAINING), ("pcfg", "best trees"):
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
    theirs = {}
    if options.beside:
        theirs = in_fresh_process(times, names, queries, device, "auto", release=options.beside)

    def figure(taken: float, key: tuple[str, str] | None, remark: str = "") -> str:
        parts = [format_seconds(taken), remark]
        if theirs.get(key):
            parts.append(f"{options.beside.name}: {theirs[key] / taken:.1f} times as long")
        return "; ".join(filter(None, parts))

    def share(name: str, batch: int, taken: float) -> str:
        # A multiply-add is two operations, and the reverse pass has two for each.
        return f"{6 * batch * WORKLOADS[name].multiplications() / taken / rate:.0%} share"

    for name in names:
        workload, key = WORKLOADS[name], (name, TRAINING)
        report(workload.title, figure(ours[key], key, share(name, workload.batch, ours[key])))
        report("  one input", figure(alone[key], None, share(name, 1, alone[key])))
        report("  on tensors", figure(on_tensors[key], key))
        for query in queries[1:]:
            if taken := ours.get((name, query)):
                passes = f"{taken / ours[key]:.1f} training passes"
                report(f"  {query}", figure(taken, (name, query), passes))
    if device == CPU and not options.no_waits:
        report_waits()


if __name__ == "__main__":
    main()
