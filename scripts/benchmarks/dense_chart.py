"""The general dense chart: three grammars that have no tuned kernel, and its price beside one."""

import torch
from measure import arguments, operations_launched, report, seconds

import tensorparse as tp
from tensorparse.semirings import Log

# Rules, padded lengths, and labels for each fan-out vector.
GRAMMARS = {
    "fan-out 2": (["1,2", "1;2", "1,2,1", "1,2;1", "1;2,1"], [20], 8),
    "two components, a gap": (
        ["1/2", "1,2/1,2", "1,2/2,1", "1,2/1", "1/1,2", "1,2/1;2", "1,2/1,2,1"],
        [8, 8],
        4,
    ),
    "three components": (
        ["1/2/_", "1/1/2", "1,2/1,2/1,2", "1,2/2,1/1,2", "1,2/1,2/2,1"],
        [6, 6, 6],
        4,
    ),
}


def main() -> None:
    device = arguments(__doc__).parse_args().device
    torch.manual_seed(0)

    def normal(*shape: int) -> torch.Tensor:
        return torch.randn(shape, device=device).requires_grad_()

    def time(name: str, queries: dict) -> None:
        for query, work in queries.items():
            report(f"{name}: {query}", f"{1000 * seconds(work, device, repeats=3):.0f} ms")

    def general(dist: tp.Derivations) -> dict:
        return {
            "log sum and gradient": lambda: dist.value(Log()).sum().backward(),
            "count": dist.count,
            "10 best": lambda: dist.topk(10),
        }

    for name, (keys, sizes, labels) in GRAMMARS.items():
        terms = [normal(4, size, labels) for size in sizes]
        rules = {key: normal(labels, labels, labels) for key in keys}
        queries = general(tp.DenseGMTG(terms, rules, normal(labels)))
        name = f"{name}, B=4, {'x'.join(map(str, sizes))} words, {labels} labels"
        time(name, queries)
        report(f"{name}: operations", str(operations_launched(queries["log sum and gradient"])))

    tuned = {
        "PCFG, B=16 N=30 NT=30 T=60": tp.PCFG(
            normal(16, 30, 60), normal(16, 30, 90, 90), normal(16, 30)
        ),
        "ITG, B=4 12x12": tp.ITG(normal(4, 12, 12), normal(4, 12), normal(4, 12)),
    }
    for name, dist in tuned.items():
        kernel = {"the same on its kernel": lambda d=dist: d.log_partition().sum().backward()}
        queries = general(dist)
        time(
            name, {"log sum and gradient": queries.pop("log sum and gradient"), **kernel, **queries}
        )


if __name__ == "__main__":
    main()
