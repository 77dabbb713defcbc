"""A short use of each entry point besides the dense distributions.

Each takes a device and a folder for files, and returns results that no device should change.
"""

import contextlib
import io
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import torch

import tensorparse as tp
from tensorparse.alignment.words import supervision
from tensorparse.cli.main import main
from tensorparse.formats.multitrees import parse_multitree
from tests.devices.structures import gradients

AMBIGUOUS = """
S -> S S [0.3] | S A [0.15] | A [0.1] | 'a' [0.4]
A -> 'b' [0.5] | S [0.2] | 'a' 'b' [0.1]
"""
SYNCHRONOUS = """
S / S -> S^1 S^2 / S^1 S^2 [0.3]
S / S -> S^1 S^2 / S^2 S^1 [0.1]
S / S -> "a" / "x" [0.25]
S / S -> "a" / "y" [0.05]
S / S -> "b" / "y" [0.2]
"""
TREEBANK = [
    parse_multitree("(S (NP (NN a)) (VP (VB b) (NP (NN c))))"),
    parse_multitree("(S (NP (NN c)) (VP (VB b)))"),
]
SENTENCES = ["a b", "b"]
PAIRS = [("a b", "x y"), ("b", "y"), ("a b c", "x y z"), ("c b", "z y"), ("a", "x"), ("c", "z")]


class EntryPoint(NamedTuple):
    use: Callable
    launches: int
    waits: int


ENTRY_POINTS = {}


def at_most(launches, waits):
    """The ceilings are about half as much again as the use takes."""

    def note(use):
        ENTRY_POINTS[use.__name__] = EntryPoint(use, launches, waits)
        return use

    return note


def grammar_on(device, text=SYNCHRONOUS):
    return tp.Grammar.from_string(text).to(device)


def queries(grammar, inputs, **options):
    parses = tp.parse(grammar, inputs, **options)
    loss = parses.log_partition() + parses.entropy() + parses.max()
    drawn = parses.sample(1, torch.Generator().manual_seed(0))
    assert parses.log_prob([own[0] for own in drawn]).isfinite().all()
    best = [tree.score for tree in parses.topk(2)[0]]
    trees = [str(tree) for tree in parses.argmax() + parses.mbr()]
    return loss, gradients(loss, parses.scores), parses.count(), parses.marginals(), best, trees


@at_most(launches=14_000, waits=650)
def sparse_chart(device, folder):
    return queries(grammar_on(device, AMBIGUOUS), SENTENCES, chart="sparse")


@at_most(launches=5_700, waits=350)
def dense_chart(device, folder):
    return queries(grammar_on(device), PAIRS[:2], chart="dense")


@at_most(launches=5_200, waits=370)
def lattices_and_items(device, folder):
    lattice = tp.Lattice([(0, 1, "a"), (0, 1, "b"), (1, 2, "b")])
    parses = tp.Parser(grammar_on(device), logic=tp.logics.LogicCR)([(lattice, None), ("c", None)])
    values = sorted(float(value) for value in parses.items()[0].values())
    texts = [tree.text(1) for tree in parses.topk_distinct(1)[0]]
    return values, texts, parses.why_not(1), parses.kl(parses), str(parses.pruned_lattices(0.1))


@at_most(launches=12_000, waits=1_200)
def logics_and_searches(device, folder):
    parser = partial(tp.Parser, grammar_on(device), semiring=tp.semirings.Viterbi())
    lexicon = grammar_on(device, 'S / S -> "a" / "x" [0.5]\nS / S -> "b" / "y" [0.5]')
    parsers = [
        parser(search=tp.search.AStar(), termination=tp.termination.InferenceLimit(99)),
        parser(search=tp.search.DenseAStar()),
        parser(logic=tp.logics.LogicCR),
        tp.Parser(lexicon, logic=tp.logics.LogicA),
    ]
    return [own(PAIRS[:1]).max() for own in parsers]


@at_most(launches=4_700, waits=470)
def pruning_by_what_is_on_the_cpu(device, folder):
    everything = torch.ones(1, 3, 3, dtype=torch.bool)
    conditions = [
        tp.pruning.Posterior(tp.parse(grammar_on("cpu"), PAIRS[:1]), 0.01),
        tp.pruning.CoarseToFine(0.01),
        tp.pruning.AllowedSpans(everything),
        tp.pruning.AllowedLinks(everything[:, :2, :2]),
        tp.pruning.RequiredLinks([[(0, 0)]]),
        tp.pruning.Beam(3),
        tp.pruning.Threshold(5.0, outside=True),
    ]
    return tp.parse(grammar_on(device), PAIRS[:1], pruning=conditions).log_partition()


@at_most(launches=2_000, waits=230)
def bilexical_grammar_made_before_the_move(device, folder):
    grammar = grammar_on("cpu")
    heads = torch.zeros(len(grammar), dtype=torch.long)
    bilexical = tp.BilexicalGrammar(grammar, heads, lambda _: lambda own: -own.heads.sum(1) / 2)
    grammar.to(device)
    return tp.parse(bilexical, PAIRS[:1]).log_partition()


@at_most(launches=3_000, waits=360)
def assigned_state(device, folder):
    text = "[S] ||| a ||| x ||| f=1\n[S] ||| a ||| y ||| g=1"
    grammar = tp.Grammar.from_string(text, weights={"f": 1, "g": 2})
    likelihood = tp.Likelihood(grammar, given=[0], weights=tp.LogLinear(grammar))
    state = {name: tensor.to(device) for name, tensor in likelihood.state_dict().items()}
    likelihood.load_state_dict(state, assign=True)
    return likelihood([("a", "x")]), likelihood.to_grammar().log_weights.detach()


@at_most(launches=74, waits=21)
def grammars(device, folder):
    grammar = grammar_on(device).normalized()
    grammar.save(folder / "grammar.gmtg")
    trees = grammar.sample(2, generator=torch.Generator().manual_seed(0))
    return tp.Grammar.load(folder / "grammar.gmtg").log_weights, [str(tree) for tree in trees]


@at_most(launches=4_200, waits=410)
def estimation(device, folder):
    grammar = grammar_on(device)
    tp.estimate(grammar, PAIRS[:2], iterations=1, checkpoint=folder / "em")
    likelihood = tp.Likelihood(grammar)
    optimizer = torch.optim.SGD(likelihood.parameters(), 0.1)
    tp.maximize(likelihood, PAIRS[:2], optimizer, iterations=1, checkpoint=folder / "gradient")
    return grammar.log_weights


@at_most(launches=6_200, waits=690)
def treebank_grammars(device, folder):
    lexicalized = tp.LexicalizedPCFG.from_trees(TREEBANK).to(device)
    lexicalized.save(folder / "lexicalized")
    plain = tp.parse(tp.treebank_pcfg(TREEBANK).to(device), ["c b"])
    return lexicalized.parse(["c b"]).max(), plain.max()


@at_most(launches=15_000, waits=890)
def aligners(device, folder):
    tp.Aligner.train(PAIRS, passes=(1, 1, 1), device=device).save(folder / "aligner")
    aligner = tp.Aligner.load(folder / "aligner", device)
    hierarchical = tp.HierarchicalAligner(aligner, tp.LexicalizedPCFG.from_trees(TREEBANK))
    (tree,) = hierarchical.multitrees(PAIRS[3:4])
    return aligner.align(PAIRS), aligner.posteriors(PAIRS[:2]), aligner.scores(PAIRS), tree.links()


@at_most(launches=12_000, waits=300)
def supervised_aligner(device, folder):
    with patch.object(supervision, "EPOCHS", 1):
        aligner = tp.Aligner.train(PAIRS, passes=(1, 1, 0), supervise=[[(0, 0)]], device=device)
    aligner.save(folder / "aligner")
    return tp.Aligner.load(folder / "aligner", device).align(PAIRS)


@at_most(launches=12_000, waits=1_100)
def decoder_with_a_model_from_the_cpu(device, folder):
    targets = [target for _, target in PAIRS]
    model = tp.LanguageModel.train(targets, order=2, device=device)
    model.save(folder / "model.arpa")
    models = {1: tp.LanguageModel.load(folder / "model.arpa")}
    (found,) = tp.Decoder(grammar_on(device), models).translate([("a b", None)], k=2, trees=True)
    logic = partial(tp.logics.LogicCTM, language_models=models)
    parses = tp.Parser(grammar_on(device), logic=logic)([("a b", None)])
    return model.log10_prob(targets), [(own.text, own.score) for own in found], parses.max()


@at_most(launches=28_000, waits=2_600)
def translator(device, folder):
    trained = tp.Translator.train(PAIRS, PAIRS[:2], order=2, passes=1, device=device)
    trained.save(folder / "model")
    return tp.Translator.load(folder / "model", device).translate(["b c"])


@at_most(launches=12_000, waits=210)
def scoring(device, folder):
    texts = ["a b c"], ["b a c"]
    paraphrases = tp.ParaphraseGrammar.train(PAIRS[:2], device=device)
    return [
        tp.score(*texts, device=device).corpus,
        tp.score(*texts, measure="edit-distance", device=device).corpus,
        tp.score(["a b"], ["x y"], paraphrases).corpus,
    ]


@at_most(launches=25_000, waits=2_000)
def commands(device, folder):
    grammar, pairs, sources = (folder / name for name in ("grammar", "pairs", "sources"))
    grammar.write_text(SYNCHRONOUS)
    pairs.write_text("a ||| x\nb ||| y\n")
    sources.write_text("a\n")
    lines = [
        ["parse", grammar, pairs],
        ["translate", grammar, sources],
        ["estimate", grammar, pairs, "--iterations", 1, "--output", folder / "estimated"],
        ["align", pairs],
        ["score", sources, "--reference", sources],
        ["train", pairs, "--output", folder / "model"],
    ]
    with contextlib.redirect_stdout(io.StringIO()) as output:
        for line in lines:
            assert main([*map(str, line), "--device", str(device)]) == 0
    return output.getvalue(), (folder / "estimated").read_text()
