"""The five dense distributions in float32: every query, on fused loops and on tensors.

A training pass is the log partition and its gradient. Its *share* is that of the rate of a large
matrix product, counting only the multiply-adds that the recurrence needs.
"""

import os

import torch
from dense_workloads import QUERIES, WORKLOADS, work_of
from measure import (
    arguments,
    format_seconds,
    in_fresh_process,
    matrix_product_rate,
    report,
    typical_seconds,
)

TRAINING = "training pass"


def times(names: list[str], queries: list[str], device: torch.device, kernels: str, batch=None):
    """The seconds of each query on each workload; None if it is refused for its size."""
    os.environ["TENSORPARSE_KERNELS"] = kernels
    found = {}
    for name in names:
        for query in queries:
            try:
                found[name, query] = typical_seconds(work_of(name, query, device, batch), device)
            except MemoryError:
                found[name, query] = None
    return found


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--queries", nargs="+", choices=QUERIES, default=list(QUERIES))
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

    def figure(taken: float | None, key: tuple[str, str] | None, remark: str = "") -> str:
        if taken is None:
            return "refused for its size"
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
            taken = ours[name, query]
            passes = f"{(taken or 0) / ours[key]:.1f} training passes"
            report(f"  {query}", figure(taken, (name, query), passes))


if __name__ == "__main__":
    main()
