"""Small inputs for the manual's shell examples. A file is made when a command first names it.

To add one, put its name and its text in `texts`. A page can also show a file of its own, with
`$ cat NAME` in a `console` block.
"""

import gzip
from functools import cache
from pathlib import Path

import tensorparse as tp

GMTG = """
S / S -> NP^1 VP^2 "." / NP^1 VP^2 "."
VP / VP -> V^1 NP^2 / V^1 NP^2
NP / NP -> "the" N^1 / "der" N^1 [0.5]
NP / NP -> "the" N^1 / "den" N^1 [0.5]
N / N -> "dog" / "Hund" [0.5]
N / N -> "king" / "König" [0.5]
V / V -> "sees" / "sieht"
"""

CFG = """
S -> NP 'sees' NP '.'
NP -> 'the' 'dog' [0.5] | 'the' 'king' [0.5]
"""

PAIRS = """\
the dog sees the king . ||| der Hund sieht den König .
the king sees the dog . ||| der König sieht den Hund .
the king sees the king . ||| der König sieht den König .
"""

CONLLU = """\
1	the	the	DET	DT	_	2	det	_	_
2	dog	dog	NOUN	NN	_	3	nsubj	_	_
3	sees	see	VERB	VBZ	_	0	root	_	_
4	the	the	DET	DT	_	5	det	_	_
5	king	king	NOUN	NN	_	3	obj	_	_
6	.	.	PUNCT	.	_	3	punct	_	_

"""

PENN = """\
(S (NP (DT the) (NN dog)) (VP (VBZ sees) (NP (DT the) (NN king))) (. .))
(S (NP (DT the) (NN king)) (VP (VBZ sees) (NP (DT the) (NN dog))) (. .))
"""

HIERO = """\
[X] ||| ein ||| a ||| Forward=-0.5
[X] ||| [X,1] bellt ||| [1] barks ||| Forward=-0.1
"""

ARPA = """\
\\data\\
ngram 1=5

\\1-grams:
-2	<unk>
-99	<s>
-0.5	</s>
-0.5	a
-0.5	barks

\\end\\
"""


def lines(sentences):
    return "".join(f"{sentence}\n" for sentence in sentences)


@cache
def parts():
    triples = tp.synthetic_corpus(46)
    return {
        "train": triples[:40],
        "corpus": triples[:20],
        "dev": triples[40:43],
        "test": triples[43:],
    }


@cache
def texts():
    files = {
        "grammar.gmtg": GMTG,
        "grammar.cfg": CFG,
        "corpus.txt": PAIRS,
        "corpus.gold": lines(["0-0 1-1 2-2 3-3 4-4 5-5"]),
        "new.txt": PAIRS,
        "new.gold": lines(["0-0 1-1 2-2 3-3 4-4 5-5"] * 3),
        "sentences.txt": lines(["the dog sees the king .", "the king sees the dog ."] * 10),
        "english.conllu": CONLLU * 2,
        "trees.mrg": PENN * 2,
        "grammar.gz": HIERO,
        "weights": lines(["Forward 1", "PassThrough -5", "LanguageModel 2"]),
        "lm.arpa.gz": ARPA,
        "test.src": lines(["ein Rex bellt"]),
        "system.txt": lines(["Wash the dishes.", "On Friday, Pat asked Sandy."]),
        "reference.txt": lines(["Clean the dishes.", "Pat asked Sandy on Friday."]),
        "first.txt": lines(["Clean the dishes.", "Pat asked Sandy on Friday."]),
        "second.txt": lines(["Wash the dishes.", "Pat put it to Sandy on Friday."]),
        "third.txt": lines(["Do the dishes.", "On Friday Pat asked Sandy."]),
    }
    for part, triples in parts().items():
        for language, sentences in zip(["en", "fr", "de"], zip(*triples, strict=True), strict=True):
            files[f"{part}.{language}"] = lines(sentences)
    return files


def make(name, folder):
    """Write the sample of that name into the folder, unless it is there or there is no such."""
    path = Path(folder, name)
    if name in texts() and not path.exists():
        content = texts()[name].encode()
        path.write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    elif name == "en-de" and not path.exists():
        pairs = [(english, german) for english, _, german in parts()["train"]]
        tp.Translator.train(pairs).save(path)
