"""`tensorparse demo`: the whole recipe on a small synthetic corpus."""

from collections.abc import Sequence

from tensorparse.cli import options
from tensorparse.cli.messages import note

_TRAINING, _DEV, _UNSEEN, _SHOWN = 600, 20, 30, 3


def command(device: options.Device = "cpu", seed: options.Seed = 0) -> None:
    """Train on a built-in synthetic corpus in three languages, and translate unseen sentences."""
    from tensorparse.translation.synthetic import LANGUAGES, synthetic_corpus
    from tensorparse.translation.translator import Translator
    from tensorparse.views import pretty

    place = options.resolve_device(device)
    corpus = synthetic_corpus(_TRAINING + _DEV + _UNSEEN, seed)
    training, dev, unseen = corpus[:_TRAINING], corpus[_TRAINING:-_UNSEEN], corpus[-_UNSEEN:]
    example = next((row for row in unseen if "never" in row[0].split()), unseen[0])
    print(
        f"Training one model on {_TRAINING} lines of toy English, French and German.\n"
        "The corpus is synthetic: a small grammar made it, with reordering and with\n"
        "discontinuous constructions (ne ... jamais, ruft ... an).",
        flush=True,
    )
    translator = Translator.train(training, dev, passes=1, device=place, report=note)

    print("\nLinks in a line that training did not see")
    links = translator.aligner.align([example])[0]
    words = [sentence.split() for sentence in example]
    for component, language in enumerate(LANGUAGES):
        print(f"  {language:<8} {example[component]}")
        if component:
            pairs = (f"{words[0][i]}-{words[component][j]}" for i, j in links[0, component])
            print(f"  {'':<8} {'  '.join(pairs)}")

    print("\nThe multitree that translates its English into both other languages")
    tree = translator.kbest([example[0]], trees=True)[0][0].tree
    assert tree is not None
    print("\n".join(f"  {line}" for line in pretty(tree).splitlines()))

    for inputs in ([0], [0, 1]):
        outputs = [d for d in range(len(LANGUAGES)) if d not in inputs]
        rows = [tuple(x if d in inputs else None for d, x in enumerate(row)) for row in unseen]
        found = translator.translate(rows)
        right = sum(text == _joined(row, outputs) for text, row in zip(found, unseen, strict=True))
        source, target = (_joined(LANGUAGES, side, " and ") for side in (inputs, outputs))
        print(f"\n{source} to {target}: {right} of {len(unseen)} unseen lines exactly right")
        for text, row in zip(found[:_SHOWN], unseen, strict=False):
            print(f"  {_joined(row, inputs)}\n    -> {text}")


def _joined(row: Sequence[str], components: Sequence[int], separator: str = " ||| ") -> str:
    return separator.join(row[d] for d in components)
