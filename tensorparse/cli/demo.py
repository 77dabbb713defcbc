"""`tensorparse demo`: the whole recipe on a small synthetic corpus."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

from tensorparse.cli import options
from tensorparse.cli.messages import note

if TYPE_CHECKING:
    import torch

    from tensorparse.translation.translator import Translator

_TRAINING, _DEV, _UNSEEN, _SHOWN = 600, 20, 30, 3


def command(device: options.Device = "cpu", seed: options.Seed = 0) -> None:
    """Train on a built-in synthetic corpus in three languages, and translate unseen sentences."""
    from tensorparse.dense.fused.choice import kernels

    # The whole run takes less time than compiling the fused loops would.
    with kernels("tensors"):
        _train_and_show(options.resolve_device(device), seed)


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
