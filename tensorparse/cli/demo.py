"""`tensorparse demo`: the whole recipe on a small synthetic corpus, and what a gap is good for."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

from tensorparse.cli import options
from tensorparse.cli.messages import note

if TYPE_CHECKING:
    import torch

    from tensorparse.structures.multitree import Multitree
    from tensorparse.translation.translator import Translator

_TRAINING, _DEV, _UNSEEN, _SHOWN = 600, 20, 30, 3
#: For the gap: the lines of training that have all four words, and those that lack some.
_COMPLETE, _PARTIAL = 60, 200


def command(device: options.Device = "cpu", seed: options.Seed = 0) -> None:
    """Train on a built-in synthetic corpus in three languages, and translate unseen sentences."""
    from tensorparse.dense.fused.choice import kernels

    # The whole run takes less time than compiling the fused loops would.
    with kernels("tensors"):
        place = options.resolve_device(device)
        _train_and_show(place, seed)
        _show_a_gap(place, seed)


def _train_and_show(device: "torch.device", seed: int) -> None:
    from tensorparse.translation.synthetic import synthetic_corpus
    from tensorparse.translation.translator import Translator
    from tensorparse.views import pretty

    corpus = synthetic_corpus(_TRAINING + _DEV + _UNSEEN, seed)
    training, dev, unseen = corpus[:_TRAINING], corpus[_TRAINING:-_UNSEEN], corpus[-_UNSEEN:]
    example = next((row for row in unseen if "never" in row[0].split()), unseen[0])
    print(
        f"Training one model on {_TRAINING} lines of toy English, French and German.\n"
        "The corpus is synthetic: a small grammar made it, with reordering and with\n"
        "discontinuous constructions (ne ... jamais, ruft ... an).",
        flush=True,
    )
    translator = Translator.train(training, dev, passes=1, device=device, report=note)

    print("\nLinks in a line that training did not see")
    _show_links(translator, example)

    print("\nThe multitree that translates its English into both other languages")
    ((best, *_),) = translator.kbest([example[0]], trees=True)
    assert best.tree is not None
    print(textwrap.indent(pretty(best.tree), "  "))

    _show_translations(translator, unseen, inputs=[0])
    _show_translations(translator, unseen, inputs=[0, 1])


def _show_a_gap(device: "torch.device", seed: int) -> None:
    from tensorparse.translation.inside_out import inside_out_corpus, most_spelled_out
    from tensorparse.translation.translator import Translator

    corpus = inside_out_corpus(_COMPLETE + _UNSEEN, _PARTIAL, seed)
    training, (english, german) = corpus[:-_UNSEEN], zip(*corpus[-_UNSEEN:], strict=True)
    print(
        f"\nWhat a gap is for. In {len(training)} other synthetic lines, German puts the\n"
        "adverb, the participle, the object and the place in the order 3 1 4 2. No\n"
        "neighbours stay neighbours, so without a gap one production must take all\n"
        "four at once: with two nonterminals, it must spell out two of the words."
    )
    trees: dict[int, list[Multitree]] = {}
    for fan_out in 1, 2:
        translator = Translator.train(training, fan_out=fan_out, device=device)
        lists = translator.kbest(english, trees=True)
        trees[fan_out] = [best.tree for best, *_ in lists if best.tree is not None]
        right = sum(tree.text(1) == text for tree, text in zip(trees[fan_out], german, strict=True))
        print(f"  --fan-out {fan_out}: {right} of {_UNSEEN} unseen lines in the right order")

    def clearest_first(line: int) -> tuple[bool, int, bool]:
        gapless, gapped = trees[1][line], trees[2][line]
        is_wrong = gapped.text(1) != german[line]
        return is_wrong, most_spelled_out(gapped), gapless.text(1) == german[line]

    line = min(range(_UNSEEN), key=clearest_first)
    print(f"\n  {english[line]}")
    for fan_out, own in trees.items():
        verdict = "right" if own[line].text(1) == german[line] else "wrong"
        print(f"    --fan-out {fan_out} -> {own[line].text(1)}  ({verdict})")
    _show_productions(trees[2][line])
    print(
        f"  None of them spells out more than {most_spelled_out(trees[2][line])} of the four words."
    )


def _show_productions(tree: "Multitree") -> None:
    from tensorparse.formats.native_writer import coindexed
    from tensorparse.structures.table import ProductionTable

    print("\n  The productions of the second. A gap is written ; and a link with one stands twice.")
    table = ProductionTable.from_productions(node.production for node in tree.nodes())
    for lhs, rhs in coindexed(table):
        print(f"    {lhs} -> {rhs}")


def _show_links(translator: "Translator", row: Sequence[str]) -> None:
    from tensorparse.translation.synthetic import LANGUAGES

    (links,) = translator.aligner.align([row])
    words = [sentence.split() for sentence in row]
    for component, language in enumerate(LANGUAGES):
        print(f"  {language:<8} {row[component]}")
        if component:
            pairs = (f"{words[0][i]}-{words[component][j]}" for i, j in links[0, component])
            print(f"  {'':<8} {'  '.join(pairs)}")


def _show_translations(
    translator: "Translator", rows: Sequence[Sequence[str]], inputs: list[int]
) -> None:
    from tensorparse.translation.synthetic import LANGUAGES

    components = range(len(LANGUAGES))
    outputs = [component for component in components if component not in inputs]
    given = [tuple(row[own] if own in inputs else None for own in components) for row in rows]
    found = translator.translate(given)
    right = sum(text == _joined(row, outputs) for text, row in zip(found, rows, strict=True))
    direction = f"{_joined(LANGUAGES, inputs, ' and ')} to {_joined(LANGUAGES, outputs, ' and ')}"
    print(f"\n{direction}: {right} of {len(rows)} unseen lines exactly right")
    for text, row in zip(found[:_SHOWN], rows, strict=False):
        print(f"  {_joined(row, inputs)}\n    -> {text}")


def _joined(row: Sequence[str], components: Sequence[int], separator: str = " ||| ") -> str:
    return separator.join(row[component] for component in components)
