"""What test_processes.py runs, both in its own process and under torchrun."""

import json
import sys
from pathlib import Path

import torch
from torch.nn.parallel import DistributedDataParallel

import tensorparse as tp
from tensorparse.cli.main import main
from tensorparse.estimation.em import estimate
from tensorparse.estimation.gradient import maximize
from tensorparse.estimation.likelihood import Likelihood
from tensorparse.runtime.processes import process_count, process_group, rank
from tests.estimation.cases import AMBIGUOUS, BITEXT, PAIRS, SENTENCES

# Inputs are dealt out by length, so of the second corpus one process gets all that has no parse.
CORPORA = {"uneven": SENTENCES, "no parse": ["c", "a b"], "one input": ["a a b"]}


def results(folder):
    found = {}
    for name, corpus in CORPORA.items():
        for method in ["em", "viterbi", "kbest"] if name == "uneven" else ["em"]:
            grammar = tp.Grammar.from_string(AMBIGUOUS)
            history = estimate(grammar, corpus, method=method, iterations=2)
            found[f"{method}, {name}"] = [*grammar.log_weights.exp().tolist(), *history[-1]]

    for passes in 1, 2:
        grammar = tp.Grammar.from_string(BITEXT)
        optimizer = torch.optim.SGD(grammar.parameters(), lr=0.5, momentum=0.5)
        options = {"iterations": passes, "batch_size": 7, "checkpoint": folder / "checkpoint"}
        history = maximize(Likelihood(grammar, given=[0]), PAIRS, optimizer, **options)
    found["gradient, resumed"] = [*grammar.log_weights.tolist(), *history[-1]]

    for name in "grammar", "likelihood":
        grammar = tp.Grammar.from_string(AMBIGUOUS)
        model = grammar if name == "grammar" else Likelihood(grammar)
        model = DistributedDataParallel(model) if process_count() > 1 else model
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        for batch in ["a b", "c"], ["a a b", "a"]:
            share = batch[rank() :: process_count()]
            if name == "grammar":
                values = tp.parse(grammar, share, log_weights=model()).log_partition()
            else:
                values = model(share)
            optimizer.zero_grad()
            (-values.where(values.isfinite(), 0).mean()).backward()
            optimizer.step()
        found[f"{name} in DistributedDataParallel"] = grammar.log_weights.tolist()
    return found


def command(folder):
    inputs = [folder.parent / "grammar.cfg", folder.parent / "text"]
    return main(["estimate", *map(str, inputs), f"--output={folder / 'new'}", "--iterations=2"])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with process_group():
        (folder / f"{rank()}.json").write_text(json.dumps(results(folder)))
        status = command(folder)
    sys.exit(status)
