"""PCFG and SpanCRF in float32, beside torch-struct.

torch-struct's PCFG takes over 4 GB and some seconds, so it is run once.
"""

import warnings

import torch
from dense_workloads import QUERIES, WORKLOADS, work_of
from measure import (
    Measurement,
    arguments,
    format_seconds,
    in_fresh_process,
    once,
    report,
    typical_seconds,
)

TRAINING = "training pass"


def peer_work(name: str, query: str, device: torch.device):
    warnings.simplefilter("ignore")  # torch-struct's, about torch.distributions
    import torch_struct

    scores = WORKLOADS[name].scores(device)
    if name == "span-crf":  # It names a span by its first and last words.
        scores = [scores[0].detach()[:, :-1, 1:].contiguous().requires_grad_()]

    def distribution():
        return torch_struct.SentCFG(scores) if name == "pcfg" else torch_struct.TreeCRF(*scores)

    def gradient(loss):
        return lambda: torch.autograd.grad(loss(distribution()).sum(), scores)

    return {
        TRAINING: gradient(lambda own: own.partition),
        "gradient of the entropy": gradient(lambda own: own.entropy),
        "gradient of a loss on marginals": gradient(lambda own: own.marginals.square()),
        "best trees": lambda: distribution().argmax,
        "5 best trees": lambda: distribution().topk(5),
    }[query]


def first_pass(ours: bool, device: torch.device) -> Measurement:
    """One PCFG pass with its memory, once the code has been loaded. It gives the roots' counts."""
    work_of("pcfg", TRAINING, device, batch=1)()
    work = (work_of if ours else peer_work)("pcfg", TRAINING, device)
    return once(lambda: work()[-1].cpu().numpy(), device)


def main() -> None:
    device = arguments(__doc__).parse_args().device

    def compare(name: str, query: str, theirs: float) -> None:
        ours = typical_seconds(work_of(name, query, device), device)
        peer = f"torch-struct {format_seconds(theirs)}, {theirs / ours:.1f} times as long"
        report(f"  {query}", f"{format_seconds(ours)}; {peer}")

    report(WORKLOADS["span-crf"].title, "")
    for query in list(QUERIES)[:5]:
        compare("span-crf", query, typical_seconds(peer_work("span-crf", query, device), device))

    report(WORKLOADS["pcfg"].title, "")
    ours, theirs = (in_fresh_process(first_pass, own, device) for own in (True, False))
    torch.testing.assert_close(ours.result, theirs.result, rtol=1e-3, atol=1e-5)
    compare("pcfg", TRAINING, theirs.seconds)
    sizes = (f"{own.extra_bytes / 1e6:.0f} MB" for own in (ours, theirs))
    report("  its extra memory", "; torch-struct ".join(sizes))
    compare("pcfg", "best trees", once(peer_work("pcfg", "best trees", device), device).seconds)


if __name__ == "__main__":
    main()
