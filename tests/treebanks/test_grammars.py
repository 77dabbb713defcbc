import copy
import math
import random

import nltk
import pytest
import torch

import tensorparse as tp
from tensorparse.errors import InputError
from tensorparse.formats.conllu import parse_conllu
from tensorparse.formats.multitrees import parse_multitree
from tensorparse.formats.penn import parse_penn
from tensorparse.treebanks.emissions import emission_probabilities
from tensorparse.treebanks.lexicalized import LexicalizedPCFG
from tensorparse.treebanks.markovization import find_heads, treebank_tree
from tensorparse.treebanks.pcfg import treebank_pcfg
from tensorparse.treebanks.relative_frequency import relative_frequency
from tests.estimation.cases import BITEXT

BRACKETS = [
    "(S (NP (NNS dogs)) (VP (VBP eat) (NP (NN rice)) (PP (IN with) (NP (NNS spoons)))))",
    "(S (NP (NNS cats)) (VP (VBP eat) (NP (NP (NN rice)) (PP (IN with) (NP (NNS beans))))))",
    "(S (NP (DT the) (JJ old) (JJ grey) (NNS cats)) (VP (VBP sleep)))",
    "(NP (DT the) (NN end))",
]
TREES = list(parse_penn(BRACKETS))


def dependency_tree(heads, prefix):
    rows = [
        f"{n} {prefix}{n} _ {prefix}T{n} _ _ {h} {prefix}r{n} _ _" for n, h in enumerate(heads, 1)
    ]
    return next(parse_conllu(rows))


def test_relative_frequencies_equal_nltks():
    rules = [rule for text in BRACKETS[:3] for rule in nltk.Tree.fromstring(text).productions()]
    theirs = nltk.induce_pcfg(nltk.Nonterminal("S"), rules).productions()
    grammar = relative_frequency(TREES[:3])
    ours = {
        (rule.lhs[0], *(getattr(child, "word", None) or child[0] for child in rule.children)): p
        for rule, p in zip(grammar.table, grammar.log_weights.exp().tolist(), strict=True)
    }
    assert ours == pytest.approx({tuple(map(str, (r.lhs(), *r.rhs()))): r.prob() for r in theirs})


def test_a_multitreebank_gives_back_the_grammar_that_made_it():
    truth = tp.Grammar.from_string(BITEXT)
    trees = truth.sample(1000, torch.Generator().manual_seed(0))
    found, wanted = (
        dict(zip(grammar.table, grammar.log_weights.exp().tolist(), strict=True))
        for grammar in (relative_frequency([None, *trees]), truth)
    )
    assert found == pytest.approx(wanted, abs=0.06)


def test_differing_roots_get_a_start_and_a_link_with_a_gap_is_its_own():
    roots = ["(ROOT/ROOT [1/2] a x)", "(ROOT/ROOT [1/2] a x)", "(X/_ b)", "(_/Y y)"]
    grammar = relative_frequency(map(parse_multitree, roots))
    found = tp.parse(grammar, [("a", "x"), ("b", ""), ("", "y")]).log_partition().exp()
    assert found.tolist() == pytest.approx([0.5, 0.25, 0.25])
    gapped = relative_frequency(parse_penn(["(S (V 0=a 2=b) 1=c)", "(S (V a b) c)"]))
    found = tp.parse(gapped, ["a c b", "a b c"]).log_partition().exp()
    assert found.tolist() == pytest.approx([0.5, 0.5])


def smoothed(kind, trees):
    if kind == "plain":
        grammar = treebank_pcfg(trees)
        return grammar, lambda sentences: tp.parse(grammar, sentences)
    model = LexicalizedPCFG.from_trees(trees, siblings=kind == "siblings")
    return model.grammar, model.parse


@pytest.mark.parametrize("kind", ["plain", "lexicalized", "siblings"])
def test_smoothed_grammars_are_proper_and_parse_anything(kind):
    grammar, parse = smoothed(kind, TREES)
    torch.testing.assert_close(grammar.normalized().log_weights, grammar.log_weights)
    sentences = ["The grey old grey dogs sleep", "wombats eat rice", "with with the", "(", "1 2"]
    trees = [treebank_tree(tree) for tree in parse(sentences).argmax()]
    assert [tree.text() for tree in trees] == sentences
    assert str(trees[1]) == "(S (NP (NNS wombats)) (VP (VBP eat) (NP (NN rice))))"
    if kind != "plain":
        assert str(trees[0]).startswith("(S (NP (DT The) (JJ grey) (JJ old) (JJ grey) (NNS dogs))")


@pytest.mark.parametrize("kind", ["plain", "lexicalized"])
def test_a_sentence_that_no_phrases_fit_is_parsed_flat(kind):
    _, parse = smoothed(kind, list(parse_penn(["(S (A a) (B b))"] * 10)))
    assert str(treebank_tree(parse(["b a a"]).argmax()[0])) == "(S (B b) (A a) (A a))"


@pytest.mark.parametrize("kind", ["plain", "lexicalized"])
def test_trees_with_gaps_and_odd_labels_are_parsed_back(kind):
    draw, trees = random.Random(0), []
    for prefix in "abcd":
        order = draw.sample(range(1, 7), 6)
        head = {word: draw.choice(order[:rank] or [0]) for rank, word in enumerate(order)}
        trees.append(dependency_tree([head[word] for word in sorted(head)], prefix))
    trees += parse_penn(["(X (@ p) bare (^ (X q) (%41 r)) (X (X s)))", "(W alone)"])
    grammar, parse = smoothed(kind, trees)
    assert max(production.fan_out for production in grammar.table) > 1
    assert list(map(treebank_tree, parse([tree.words() for tree in trees]).argmax())) == trees


def test_unknown_words_survive_saving():
    grammar = treebank_pcfg(TREES)
    reread = tp.Grammar.from_string(grammar.to_string())
    first, second = (tp.parse(g, ["Wombats eat 42"]).argmax()[0] for g in (grammar, reread))
    assert first == second and first.score == pytest.approx(second.score)


def test_unknown_words_take_the_tags_of_rare_words_like_them():
    stems = ["walk", "jump", "hunt", "look", "play", "call"]
    tagged = (
        [("V", f"{s}ed") for s in stems] + [("N", s.title()) for s in stems] + [("D", "a")] * 20
    )
    emissions = emission_probabilities(tagged)
    past, name = "<unknown-word:lower:ed>", "<unknown-word:capital>"
    assert emissions["V", past] > 5 * emissions["N", past]
    assert emissions["N", name] > 3 * emissions["V", name]
    assert ("D", past) not in emissions and ("N", "walked") in emissions


def test_head_words_decide_an_attachment_that_the_plain_pass_cannot():
    trees = list(parse_penn([BRACKETS[0], BRACKETS[1].replace("with", "of")]))
    model = LexicalizedPCFG.from_trees(trees * 20)
    sentences = [tree.text() for tree in trees]
    assert list(map(treebank_tree, model.parse(sentences).argmax())) == trees
    assert list(map(treebank_tree, tp.parse(model.grammar, sentences).argmax())) != trees


@pytest.mark.parametrize("siblings", [False, True])
def test_the_lexicalized_model_sums_to_one_for_every_label_and_head_word(siblings):
    model = LexicalizedPCFG.from_trees(TREES, siblings=siblings)
    table, weights = model.grammar.table, model.grammar.log_weights.exp().tolist()
    rules, words = list(table), torch.arange(len(table.words))
    emissions, tag_below = {}, {}
    for rule, weight, head in zip(rules, weights, model.heads.tolist(), strict=True):
        if isinstance(child := rule.children[head], tp.Terminal):
            row = emissions.setdefault(rule.lhs, torch.zeros(len(words), dtype=torch.float64))
            row[model.word_ids([child.word])] = weight
        else:
            tag_below[rule.lhs] = child
    totals = {}
    for number, rule in enumerate(rules):
        share = torch.full((len(words),), weights[number], dtype=torch.float64)
        if len(rule.children) == 2:
            tag = rule.children[1 - model.heads[number]]
            while tag not in emissions:
                tag = tag_below[tag]
            pairs = torch.cartesian_prod(words, words).T.contiguous()
            ratios = model.score(torch.full_like(pairs[0], number), *pairs).exp()
            share *= ratios.view(len(words), -1) @ emissions[tag]
        totals[rule.label] = totals.get(rule.label, 0) + share
    totals = torch.stack(list(totals.values()))
    torch.testing.assert_close(totals, torch.ones_like(totals))


def test_a_lexicalized_parse_scores_its_productions_and_its_head_words():
    model = copy.deepcopy(LexicalizedPCFG.from_trees(TREES))

    def head_and_score(node):
        if isinstance(node, tp.Terminal):
            return model.word_ids([node.word]), 0
        words, scores = zip(*map(head_and_score, node.children), strict=True)
        head, score = model.heads[node.rule], sum(scores) + model.grammar.log_weights[node.rule]
        if len(words) == 2:
            score = score + model.score(torch.tensor([node.rule]), words[head], words[1 - head])
        return words[head], score

    sentences = ["the cats sleep", "cats eat rice with forks"]
    exact, pruned = model.parse(sentences, threshold=0).argmax(), model.parse(sentences).argmax()
    assert exact == pruned and all(tree.score > -math.inf for tree in exact)
    assert [t.score for t in exact] == pytest.approx([head_and_score(t)[1].item() for t in exact])


def test_heads_follow_the_rules_and_the_dependencies():
    assert [find_heads(tree)[0].word for tree in TREES] == ["eat", "eat", "sleep", "end"]
    assert find_heads(dependency_tree([3, 3, 0, 3], "w"))[0].word == "w3"


@pytest.mark.parametrize("learn", [relative_frequency, treebank_pcfg, LexicalizedPCFG.from_trees])
def test_bad_trees_are_named(learn):
    with pytest.raises(InputError, match="no trees"):
        learn([])
    for bad in "(S a)", parse_multitree("(S [1;2] a b)"), parse_multitree("(S/S [1/2] a b)"):
        with pytest.raises(InputError, match=r"trees\[1\]"):
            learn([TREES[0], bad])
