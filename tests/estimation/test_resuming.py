"""A run that is stopped at any point, and resumed, ends as if it had never been stopped."""

import itertools

import pytest
import torch
from torch import nn

import tensorparse as tp
from tensorparse.errors import InputError
from tensorparse.estimation import em, iterations
from tensorparse.estimation.gradient import maximize
from tensorparse.estimation.likelihood import Likelihood
from tensorparse.runtime.checkpoints import Checkpoint

RULES = "S -> A A [0.6] | 'a' 'a' [0.3] | 'b' [0.1]\nA -> 'a' [0.7] | 'b' [0.3]"
TEXT = ["a a", "b", "c", "a b", "a a"]


class Killed(BaseException):
    pass


class Noisy(nn.Module):
    def __init__(self):
        super().__init__()
        self.logits = nn.Parameter(torch.ones(5))

    def forward(self):
        return nn.functional.dropout(self.logits, 0.3)


def by_em(checkpoint, passes=2, text=TEXT):
    grammar = tp.Grammar.from_string(RULES)
    history = em.estimate(grammar, text, iterations=passes, checkpoint=checkpoint)
    return history, grammar.log_weights.tolist()


def by_gradient(checkpoint, passes=2, rate=0.1):
    likelihood = Likelihood(tp.Grammar.from_string(RULES), weights=Noisy())
    optimizer = torch.optim.Adam(likelihood.weights.parameters(), lr=rate)
    options = {"scheduler": torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5), "batch_size": 3}
    history = maximize(
        likelihood, TEXT, optimizer, iterations=passes, checkpoint=checkpoint, **options
    )
    return history, likelihood.weights.logits.tolist()


def by_lbfgs(checkpoint, passes=2):
    grammar = tp.Grammar.from_string(RULES)
    optimizer = torch.optim.LBFGS(grammar.parameters(), max_iter=2)
    options = {"iterations": passes, "batch_size": None, "checkpoint": checkpoint}
    return maximize(Likelihood(grammar), TEXT, optimizer, **options), grammar.log_weights.tolist()


@pytest.mark.parametrize("run", [by_em, by_gradient, by_lbfgs])
def test_a_run_killed_after_every_save(run, tmp_path, monkeypatch):
    monkeypatch.setattr(em, "WINDOW", 3)
    monkeypatch.setattr(iterations, "CHECKPOINT_SECONDS", 0)
    expected, save = run(None), Checkpoint.save

    def save_and_die(checkpoint, state):
        save(checkpoint, state)
        raise Killed

    monkeypatch.setattr(Checkpoint, "save", save_and_die)
    for deaths in itertools.count():
        try:
            assert run(tmp_path / "run") == expected
            break
        except Killed:
            assert deaths < 4
    assert deaths == (2 if run is by_lbfgs else 4)


@pytest.mark.parametrize("run", [by_em, by_gradient])
def test_a_finished_run_can_be_extended_but_not_cut_back(run, tmp_path):
    run(tmp_path / "run", passes=1)
    assert run(tmp_path / "run") == run(None)
    with pytest.raises(InputError, match="past iteration 1"):
        run(tmp_path / "run", passes=1)


def test_other_inputs_or_settings_do_not_resume(tmp_path):
    by_em(tmp_path / "em", passes=1)
    with pytest.raises(InputError, match="the corpus was"):
        by_em(tmp_path / "em", text=TEXT[::-1][1:])
    by_gradient(tmp_path / "gradient", passes=1)
    with pytest.raises(InputError, match="lr of group 0 was 0.1 and is now 0.2"):
        by_gradient(tmp_path / "gradient", rate=0.2)
