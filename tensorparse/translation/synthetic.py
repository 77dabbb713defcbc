"""A synthetic corpus in toy English, French and German, for the demo, the manual and the tests.

It is drawn from the grammar below. French puts adjectives after the noun and `ne ... jamais`
round the verb. German puts the verb second, and a participle or a verb's particle after the object.
"""

import torch

from tensorparse.errors import InputError
from tensorparse.grammar.grammar import Grammar

LANGUAGES = ("English", "French", "German")

_STRUCTURE = """
S/S/S -> Subj^1 VP^2 "." / Subj^1 VP^2 "." / Subj^1 VP^2 "." [4]
S/S/S -> Adv^1 Subj^2 V^3 Obj^4 "." / Adv^1 Subj^2 V^3 Obj^4 "." / Adv^1 V^3 Subj^2 Obj^4 "."
VP/VP/VP -> V^1 Obj^2 / V^1 Obj^2 / V^1 Obj^2
VP/VP/VP -> "has" Done^1 Obj^2 / "a" Done^1 Obj^2 / "hat" Obj^2 Done^1
VP/VP/VP -> Split^1 Obj^2 / Split^1 Obj^2 / Split^1 Obj^2 Split^1 [2]
Split/Split/Split -> "never" V^1 / "ne" V^1 "jamais" / V^1 ; "nie" [3]
Split/Split/Split -> "calls" / "appelle" / "ruft" ; "an"
Split/Split/Split -> "invites" / "invite" / "lädt" ; "ein"
Split/Split/Split -> "wakes" / "réveille" / "weckt" ; "auf"
Subj/Subj/Subj -> "the" N^1 / "le" N^1 / "der" N^1
Subj/Subj/Subj -> "the" A^1 N^2 / "le" N^2 A^1 / "der" A^1 N^2
Obj/Obj/Obj -> "the" N^1 / "le" N^1 / "den" N^1
Obj/Obj/Obj -> "the" An^1 N^2 / "le" N^2 An^1 / "den" An^1 N^2
""".replace("/", " / ")

_WORDS = {
    "N": "dog chien Hund, king roi König, fox renard Fuchs, baker boulanger Bäcker, "
    "wolf loup Wolf, doctor médecin Arzt, fish poisson Fisch, painter peintre Maler, "
    "tiger tigre Tiger, cook cuisinier Koch",
    "A": "tired fatigué müde, sad triste traurige, rich riche reiche, sick malade kranke, "
    "lazy paresseux faule",
    "An": "tired fatigué müden, sad triste traurigen, rich riche reichen, sick malade kranken, "
    "lazy paresseux faulen",
    "V": "sees voit sieht, finds trouve findet, knows connaît kennt, draws dessine zeichnet",
    "Done": "seen vu gesehen, found trouvé gefunden, known connu gekannt, drawn dessiné gezeichnet",
    "Adv": "now maintenant jetzt, often souvent oft, sometimes parfois manchmal",
}
_MOST_LINES = 20_000


def synthetic_corpus(lines: int, seed: int = 0) -> list[tuple[str, ...]]:
    """Triples of an English, a French and a German sentence. No two are the same.

    >>> len(set(synthetic_corpus(50)))
    50
    """
    if not 0 <= lines <= _MOST_LINES:
        raise InputError(f"the synthetic corpus has from 0 to {_MOST_LINES:,} lines, not {lines}")
    productions = [
        f"{label} / {label} / {label} -> " + " / ".join(f'"{word}"' for word in entry.split())
        for label, entries in _WORDS.items()
        for entry in entries.split(",")
    ]
    grammar = Grammar.from_string("\n".join([_STRUCTURE, *productions]))
    generator = torch.Generator().manual_seed(seed)
    corpus: dict[tuple[str, ...], None] = {}
    while len(corpus) < lines:
        for tree in grammar.sample(256, generator):
            corpus[tuple(tree.text(d) for d in range(len(LANGUAGES)))] = None
    return list(corpus)[:lines]
