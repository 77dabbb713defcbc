import math
from collections import Counter
from itertools import pairwise

import pytest
import torch

import tensorparse as tp
from tensorparse.errors import ChartTooLarge, InputError, TensorParseWarning
from tensorparse.estimation import batches, em
from tensorparse.estimation.em import estimate
from tests.estimation.cases import AMBIGUOUS, BITEXT, PAIRS, SENTENCES, em_step, strings

CASES = [(AMBIGUOUS, SENTENCES, 4), (BITEXT, PAIRS, 8)]
METHODS = {"em": None, "viterbi": 1, "kbest": 2}


def probabilities(grammar):
    return grammar.log_weights.exp().tolist()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("text", "inputs", "size"), CASES, ids=["sentences", "pairs"])
def test_one_step_equals_enumeration(text, inputs, size, method):
    grammar = tp.Grammar.from_string(text)
    expected, log_likelihood, unparsed = em_step(grammar, inputs, size, METHODS[method])
    (step,) = estimate(grammar, inputs, method=method, k=2, iterations=1)
    assert probabilities(grammar) == pytest.approx(expected, abs=1e-12)
    assert step == (1, pytest.approx(log_likelihood), len(inputs) - unparsed, unparsed)
    assert unparsed > 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("text", "inputs", "size"), CASES, ids=["sentences", "pairs"])
def test_the_likelihood_never_falls(text, inputs, size, method):
    history = estimate(tp.Grammar.from_string(text), inputs, method=method, k=2, iterations=6)
    figures = [step.log_likelihood for step in history]
    assert all(after >= before - 1e-10 for before, after in pairwise(figures))
    assert figures[-1] > figures[0] and len({step.unparsed for step in history}) == 1


def test_smoothing_is_asked_for_and_leaves_forbidden_productions_alone():
    text = "S -> 'a' [0.2] | 'b' [0.3] | 'c' [0] | U [0.5]\nU -> 'u' [0.25] | 'v' [0.75]"
    plain, smooth = tp.Grammar.from_string(text), tp.Grammar.from_string(text)
    estimate(plain, ["a", "a"], iterations=2)
    estimate(smooth, ["a", "a"], iterations=2, smoothing=1)
    assert probabilities(plain) == pytest.approx([1, 0, 0, 0, 0.25, 0.75])
    assert probabilities(smooth) == pytest.approx([0.6, 0.2, 0, 0.2, 0.5, 0.5])


def test_weights_that_are_no_probabilities_are_used_as_written():
    grammar = tp.Grammar.from_string("S -> A [1] | B [3]\nA -> 'a' [5] | 'b'\nB -> 'a' [2]")
    expected, _, _ = em_step(grammar, ["a", "b"], 1)
    with pytest.warns(TensorParseWarning, match="lower bound"):
        (step,) = estimate(grammar, ["a", "b"], iterations=1)
    assert probabilities(grammar) == pytest.approx(expected)
    reached = em_step(grammar, ["a", "b"], 1)[1]
    assert reached - 0.1 < step.log_likelihood <= reached + 1e-12  # the bound is tight here


def test_a_cycle_is_counted_by_its_closed_form_and_normalized_first_if_it_diverges():
    # Under S -> S [1/2] the loop is expected once for each input.
    grammar = tp.Grammar.from_string("S -> S | 'a'")
    with pytest.warns(TensorParseWarning) as warned:
        (step,) = estimate(grammar, ["a"], iterations=1)
    assert "normalized first" in str(warned[-1].message)
    assert probabilities(grammar) == pytest.approx([0.5, 0.5])
    assert step.log_likelihood == pytest.approx(0, abs=1e-9)


def test_a_lattice_shares_its_count_among_its_paths():
    grammar = tp.Grammar.from_string("S -> 'a' [0.5] | 'b' [0.5]")
    lattice = tp.Lattice([(0, 1, "a"), (0, 1, "b")], [math.log(0.8), math.log(0.2)])
    estimate(grammar, [lattice, "b"], iterations=1)
    assert probabilities(grammar) == pytest.approx([0.4, 0.6])


def test_a_known_distribution_is_recovered_from_its_samples():
    rules = "S -> A A [{}] | 'b' [{}]\nA -> 'a' [{}] | 'a' 'a' [{}] | 'b' [{}]"
    truth = tp.Grammar.from_string(rules.format(0.8, 0.2, 0.6, 0.3, 0.1))
    samples = [tree.text() for tree in truth.sample(1500, torch.Generator().manual_seed(0))]
    learned = tp.Grammar.from_string(rules.format(0.3, 0.7, 0.1, 0.2, 0.7))
    estimate(learned, samples, iterations=5)
    assert len(Counter(samples)) > 5
    found, wanted = (tp.parse(g, strings("ab", 4)).log_partition().exp() for g in (learned, truth))
    assert (found - wanted).abs().sum() / 2 < 0.03


def test_batches_windows_and_kept_forests_do_not_change_the_result(monkeypatch):
    def run(**options):
        grammar = tp.Grammar.from_string(AMBIGUOUS)
        estimate(grammar, iter(SENTENCES), iterations=2, **options)
        return probabilities(grammar)

    sizes, parse = [], tp.Parser.__call__
    monkeypatch.setattr(tp.Parser, "__call__", lambda p, b: sizes.append(len(b)) or parse(p, b))
    expected = run()
    assert sizes == [len(SENTENCES)]
    monkeypatch.setattr(em, "WINDOW", 5)
    monkeypatch.setattr(batches, "BATCH_INFERENCES", 100)
    assert run(forest_memory=0) == pytest.approx(expected, abs=1e-12)
    assert sum(sizes[1:]) == 2 * len(SENTENCES) and max(sizes[1:]) < 5


def test_a_batch_that_does_not_fit_is_split_and_an_input_that_does_not_is_named():
    grammar, done = tp.Grammar.from_string(AMBIGUOUS), []

    def work(batch):
        if sum(len(words) for (words,) in batch) > 4:
            raise ChartTooLarge("no room")
        done.extend(batch)
        return 0

    entries = [(text.split(),) for text in SENTENCES]
    batches.for_each_batch(entries, grammar, work)
    assert sorted(done) == sorted(entries)
    with pytest.raises(ChartTooLarge, match='5 words that starts "a a a a a": no room'):
        batches.for_each_batch([(["a"] * 5,)], grammar, work)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_works_in_any_autograd_mode_and_keeps_the_dtype(mode):
    grammar = tp.Grammar.from_string("S -> 'a' S [0.5] | 'b' [0.5]").float()
    with mode():
        estimate(grammar, ["a a a b"], iterations=1)
    assert probabilities(grammar) == pytest.approx([0.75, 0.25])
    assert grammar.log_weights.dtype == torch.float32 and grammar.log_weights.grad is None


def test_with_no_parse_at_all_the_grammar_stays():
    grammar = tp.Grammar.from_string("S -> 'a' [0.3] | 'b' [0.7]")
    with pytest.warns(TensorParseWarning, match="no input has a parse"):
        assert estimate(grammar, ["c", ""], iterations=1) == [(1, 0, 0, 2)]
    assert probabilities(grammar) == pytest.approx([0.3, 0.7])


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ([], {}, "no inputs"),
        ("a b", {}, "collection"),
        (["a", 3], {}, r"inputs\[1\]"),
        (["a"], {"method": "best"}, "method"),
        (["a"], {"smoothing": math.nan}, "smoothing"),
        (["a"], {"method": "kbest", "k": 0}, "k must"),
        (["a"], {"iterations": -1}, "iterations"),
    ],
)
def test_bad_arguments_are_named(inputs, options, message):
    with pytest.raises(InputError, match=message):
        estimate(tp.Grammar.from_string(AMBIGUOUS), inputs, **options)


@pytest.mark.parametrize("method", ["em", "viterbi", "kbest"])
def test_both_charts_learn_the_same(method):
    learned = []
    for chart in "dense", "sparse":
        grammar = tp.Grammar.from_string(AMBIGUOUS)
        history = estimate(grammar, SENTENCES, method=method, iterations=2, chart=chart)
        learned.append([*probabilities(grammar), *history[-1]])
    assert learned[0] == pytest.approx(learned[1], abs=1e-9)


@pytest.mark.parametrize("chart", ["dense", "sparse"])
@pytest.mark.parametrize("first_failure", [0, 1], ids=["while parsing", "on kept parses"])
def test_memory_that_runs_out_in_a_backward_pass_ends_nothing(monkeypatch, chart, first_failure):
    expected, grammar = (tp.Grammar.from_string(AMBIGUOUS) for _ in range(2))
    estimate(expected, SENTENCES, iterations=3)
    sizes, log_partition = [], em.log_partition_for_gradient

    def run_out(gradient):
        sizes.append(len(gradient))
        if len(sizes) > first_failure and len(gradient) > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")

    def fragile(parses):
        values = log_partition(parses)
        values.register_hook(run_out)
        return values

    monkeypatch.setattr(em, "log_partition_for_gradient", fragile)
    estimate(grammar, SENTENCES, iterations=3, chart=chart)
    assert probabilities(grammar) == pytest.approx(probabilities(expected), abs=1e-12)
    assert sizes[first_failure] > 2 >= sizes[-1]
