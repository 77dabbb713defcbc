"""What a GPU would be asked to do: launches, waits for the device, and uploads from the host.

They are counted on the simulated device of the tests, or on the GPU that `--device` names.
"""

import inspect
import itertools
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from measure import arguments, in_fresh_process, report

import tensorparse as tp

sys.path.append(str(Path(__file__).resolve().parents[2]))

Work = Callable[[], object]


def distributions(words: int, device: torch.device) -> dict[str, Callable[..., tp.Derivations]]:
    """Batches of 4. A pair has two fifths of the `words` on each side."""
    torch.manual_seed(0)
    side = 2 * words // 5

    def normal(*shape: int) -> torch.Tensor:
        return torch.randn(shape).to(device).requires_grad_()

    factors = normal(30, 16), normal(90, 16), normal(90, 16)
    pairs = [normal(4, side, 4), normal(4, side, 4)]
    rules = {key: normal(4, 4, 4) for key in ("1 / 2", "1,2 / 1,2", "1,2 / 2,1")}
    return {
        f"PCFG, {words} words": partial(
            tp.PCFG, normal(4, words, 20), normal(4, 10, 30, 30), normal(4, 10)
        ),
        f"LowRankPCFG, {words} words": partial(
            tp.LowRankPCFG, normal(4, words, 60), *factors, normal(30)
        ),
        f"SpanCRF, {words} words": partial(tp.SpanCRF, normal(4, words + 1, words + 1, 8)),
        f"ITG, {side}x{side}": partial(
            tp.ITG, normal(4, side, side), normal(4, side), normal(4, side)
        ),
        f"DenseGMTG, {side}x{side}": partial(tp.DenseGMTG, pairs, rules, normal(4)),
    }


def dense_work(words: int, device: torch.device) -> dict[str, Work]:
    options = {"checked": False} if "checked" in inspect.signature(tp.PCFG).parameters else {}
    queries = {
        "training step": lambda make: make(**options).log_partition().sum().backward(),
        "checked training step": lambda make: make().log_partition().sum().backward(),
        "gradient of the entropy": lambda make: make(**options).entropy().sum().backward(),
        "gradient of max": lambda make: make(**options).max().sum().backward(),
        "topk(5)": lambda make: make().topk(5),
        "sample(5)": lambda make: make().sample(5),
    }
    return {
        f"{name}: {title}": partial(query, make)
        for name, make in distributions(words, device).items()
        for title, query in queries.items()
    }


def parser_work(device: torch.device) -> dict[str, Work]:
    """16 sentences of 20 words, under all the binary rules of 4 labels."""
    labels = "SABC"
    lines = [f"{a} -> {b} {c} [0.05]" for a, b, c in itertools.product(labels, repeat=3)]
    lines += [f"{label} -> '{word}' [0.1]" for label in labels for word in "xy"]
    grammar = tp.Grammar.from_string("\n".join(lines)).to(device)
    parse = partial(tp.parse, grammar, ["x y " * 10] * 16)
    work = {
        "tp.parse: log partition": lambda: parse().log_partition(),
        "tp.parse: training step": lambda: parse().log_partition().sum().backward(),
        "tp.parse: best trees": lambda: parse().argmax(),
    }
    sparse = {"chart": "sparse"} if "chart" in inspect.signature(tp.parse).parameters else {}
    work["tp.parse, sparse chart: log partition"] = lambda: parse(**sparse).log_partition()
    return work


def count(device: torch.device, words: int) -> dict[str, str]:
    from tests.devices.simulated.backend import install
    from tests.devices.watching import costs_of

    device = install() if device.type == "cpu" else device
    figures = {}
    for title, work in (dense_work(words, device) | parser_work(device)).items():
        costs = costs_of(work, device)
        figures[title] = f"{costs.launches:7,} {costs.waits.total():6,} {costs.uploads.total():7,}"
    return figures


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--words", type=int, default=20, help="in a dense distribution's inputs")
    options = parser.parse_args()
    columns = [in_fresh_process(count, options.device, options.words)]
    heading = "launches waits uploads"
    if options.beside:
        columns.append(
            in_fresh_process(count, options.device, options.words, release=options.beside)
        )
        heading += f" | the same in {options.beside.name}"
    report("", heading)
    for title in columns[0]:
        report(title, " | ".join(column[title] for column in columns))


if __name__ == "__main__":
    main()
