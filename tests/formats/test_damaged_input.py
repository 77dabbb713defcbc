"""Every reader, on files as people save them and on files that are damaged."""

import bz2
import gzip
import lzma
import random
import re
import unicodedata
from functools import partial

import pytest
import torch

from tensorparse.cli.input_lines import read_input_lines
from tensorparse.errors import FormatError, TensorParseError
from tensorparse.formats import text
from tensorparse.formats.arpa import MARKERS, NGrams, read_arpa, write_arpa
from tensorparse.formats.kbest import read_kbest
from tensorparse.formats.links import read_gold
from tensorparse.formats.multitrees import read_multitrees
from tensorparse.formats.numbers import read_weights
from tensorparse.formats.parallel import read_parallel
from tensorparse.formats.treebank import read_treebank
from tensorparse.grammar.grammar import Grammar
from tests.formats import awkward
from tests.formats.test_joshua import JOSHUA_GLUE
from tests.formats.test_tmx import memory, unit

pytestmark = pytest.mark.filterwarnings("ignore::tensorparse.errors.TensorParseWarning")


def grammar(path):
    return Grammar.load(path).to_string()


def language_model(path):
    words, sections = read_arpa(path)
    return words, [[tensor.tolist() for tensor in vars(section).values()] for section in sections]


def lattices(path):
    sources = list(read_input_lines([str(path)], 2, markup=True))
    for source in sources:
        if source.fault:
            raise source.fault
    return sources


READERS = {
    "native": (
        grammar,
        "# naïve\n%start S / S\n%max-span 5\n%weights é=1\n"
        'S / S -> É^1 "café" É^1 / É^1 [0.5] {é=2} %glue\n'
        'É / É -> "a" ; <"b c">^2 / "\\"" [e^-900]\n<"b c"> / _ -> %3 / _\n',
    ),
    "nltk": (grammar, "# naïve\n%start S\nS -> É 'café' [0.5] \\\n | \"b\" [0.5]\nÉ -> | S\n"),
    "hiero": (
        grammar,
        "[S] ||| [É,1] café [S,2] ||| [2] of [É,1] ||| 0.5 -1 ||| 1-1\n[É] ||| a |||  ||| 2 3e-2\n",
    ),
    "named hiero": (
        grammar,
        "[S] ||| café [S] ||| [1] b ||| p=0.5 q=1\n[S] ||| a ||| b ||| q=-2\n",
    ),
    "weights": (read_weights, "# naïve\nPhraseModel_0 -1.25\nCafé 2\nGlue 1e-3\n"),
    "parallel": (
        lambda path: list(read_parallel(path)),
        "un café ||| a coffee\noui ||| yes\nb |||\n",
    ),
    "tabs": (lambda path: list(read_parallel(path)), "un café\ta coffee\noui\tyes\nnon\tno\n"),
    "lattices": (
        lattices,
        "a ||| ((('café',-0.5,1),('it\\'s',{'p':1},2),),(('*EPS*',1),),)\n((('b',0,1),),) ||| c\n",
    ),
    "multitrees": (
        lambda path: list(read_multitrees(path)),
        '(S/S [1,2,1/1] (É/É [1;2/3] café "(" #3) (N/_ me))\n(S (A a) (B))\n',
    ),
    "kbest": (
        lambda path: list(read_kbest(path)),
        "0 ||| un café ||| p=-1.5 q=2 ||| -3.25\n1 |||  |||  ||| -inf\n",
    ),
    "links": (read_gold, "0-0 1?2 2p1\n\n3-0 10-11\n"),
    "naacl": (read_gold, "0001 1 1 S\n0001 2 3 P 0.5\n0003 10 0 S\n"),
    "joshua": (grammar, f"{JOSHUA_GLUE}[X] ||| café ||| b ||| p=1;q=2 3 ||| 0-0 ||| (X a)\n"),
    "escapes": (grammar, "S -> [0.5] 'café\\'s' | '\\'' S [0.5]\n"),
    "segments": (lattices, '<seg id="3" grammar="g">un café</seg> ||| a\n<seg> b ||| c </seg>\n'),
    "columns": (
        lambda path: list(read_parallel(path, columns=[2, 1])),
        "1\tun café\ta ||| coffee\n2\toui\tyes\n3\tnon\tno\n",
    ),
    "tmx": (
        lambda path: list(read_parallel(path)),
        memory(unit(fr="un <ph>&lt;b></ph>café", en="a &amp; c"), unit(en="yes", fr="oui")),
    ),
    "untagged penn": (read_treebank, "(S (NP-SBJ café) \\( (VP (NP *T*-1) #RRB#) \\))\n(A a)\n"),
    "skipping": (
        lambda path: read_treebank(path, skip_faulty=True),
        "(S (A café)\n(S\n  (B b))\n(S (C c)))\n",
    ),
    "arpa": (
        language_model,
        "\\data\\\nngram 1=3\nngram 2=1\n\n\\1-grams:\n-99\t<s>\t-0.5\n-0.25\tcafé\t-0.0\n"
        "-1\t</s>\n\n\\2-grams:\n-0.125\t<s> café\n\n\\end\\\n",
    ),
    "penn": (
        read_treebank,
        "( (S (NP-SBJ (-NONE- *))\n  (VP (VB café) (-LRB- -LRB-))) )\n(S (V 0=a 2=c) (N 1=b))\n",
    ),
    "conllu": (
        read_treebank,
        "# text = du café\n1-2\tdu\t_\t_\t_\t_\t_\t_\t_\t_\n1\tde\t_\tADP\t_\t_\t3\tcase\t_\t_\n"
        "2\tle\t_\tDET\t_\t_\t3\tdet\t_\t_\n3\tcafé\t_\tNOUN\t_\t_\t0\troot\t_\t_\n\n",
    ),
}
# In these a blank line is an entry, which keeps its place.
LINE_BY_LINE = {"parallel", "tabs", "lattices", "multitrees", "links", "segments", "columns"}

SAVINGS = {
    "mark": lambda clean: clean.encode("utf-8-sig"),
    "utf-16": lambda clean: clean.replace("\n", "\r\n").encode("utf-16"),
    "utf-32": lambda clean: clean.encode("utf-32"),
    "windows-1252": lambda clean: clean.encode("cp1252"),
    "returns": lambda clean: clean.replace("\n", "\r").encode(),
    "gzip": lambda clean: gzip.compress(clean.encode()),
    "bzip2": lambda clean: bz2.compress(clean.encode()),
    "xz": lambda clean: lzma.compress(clean.encode("utf-16")),
    "decomposed": lambda clean: unicodedata.normalize("NFD", clean).encode(),
    "no last line end": lambda clean: clean.rstrip("\n").encode(),
    "stray spaces": lambda clean: re.sub(r"(?m)^(.+)$", r"  \1 \t", clean).encode(),
    "doubled spaces": lambda clean: re.sub(r"(?<!b) ", "  ", clean).encode(),
    "blank lines": lambda clean: f"\n \n{clean}\n\t\n".encode(),
}


COMPRESSORS = partial(gzip.compress, mtime=0), bz2.compress, partial(lzma.compress, preset=0)


def read(reader, folder, content):
    (folder / "file").write_bytes(content)
    return READERS[reader][0](folder / "file")


@pytest.mark.parametrize("reader", READERS)
def test_each_way_of_saving_gives_the_clean_files_result(tmp_path, reader):
    clean = READERS[reader][1]
    expected = read(reader, tmp_path, clean.encode())
    assert expected
    for saving, save in SAVINGS.items():
        if saving != "blank lines" or reader not in LINE_BY_LINE:
            assert read(reader, tmp_path, save(clean)) == expected, saving


def damage(clean, draws):
    """The file with some tokens or lines lost, repeated, moved or replaced, or with bad bytes."""
    parts = re.findall(draws.choice([r"(?s).", r"[\w.]+|\W", r".*\n"]), clean)
    numbers = ["nan", "-inf", "1e999", "1e-99999999999999999999", "-1", "0", "9" * 5000, "²", "٣"]
    for _ in range(draws.randint(1, 3)):
        place = draws.randrange(len(parts) + 1)
        new = draws.choice(["", draws.choice(parts), awkward.word(draws), draws.choice(numbers)])
        parts[place : place + draws.randint(0, 1)] = [new]
    content = "".join(parts).encode(draws.choice(["utf-8"] * 9 + ["utf-16"]))
    if draws.random() < 0.15:
        content = draws.choice(COMPRESSORS)(content)
    content = bytearray(content)
    if content and draws.random() < 0.15:
        content[draws.randrange(len(content))] = draws.randrange(256)
    return content[: draws.randint(0, len(content))] if draws.random() < 0.1 else content


@pytest.mark.parametrize("reader", READERS)
def test_damaged_input_gives_a_value_or_an_error_that_names_the_file(tmp_path, reader):
    draws, refused = random.Random(reader), 0
    for _ in range(150):
        try:
            read(reader, tmp_path, damage(READERS[reader][1], draws))
        except TensorParseError as error:
            assert str(tmp_path / "file") in str(error)
            refused += 1
    assert 0 < refused < 150


@pytest.mark.parametrize("reader", READERS)
def test_an_endless_line_is_refused(tmp_path, monkeypatch, reader):
    monkeypatch.setattr(text, "MAX_LINE", 100_000)
    with pytest.raises(FormatError, match="line 2: the line has over 100,000 characters"):
        read(reader, tmp_path, gzip.compress(b"\n" + b"a " * 500_000))


def test_penn_brackets_nest_without_limit(tmp_path):
    (tree,) = read("penn", tmp_path, b"(S " * 20_000 + b"a" + b")" * 20_000)
    assert sum(1 for _ in tree.nodes()) == 20_000


def test_a_language_model_reads_back_whatever_its_words(tmp_path):
    draws = random.Random(0)
    words = list(dict.fromkeys(awkward.word(draws) for _ in range(2000)))
    ids = torch.arange(len(MARKERS) + len(words))
    write_arpa(tmp_path / "lm", words, [NGrams(ids[:, None], -ids / 8, ids * 0.0)])
    again, (unigrams,) = read_arpa(tmp_path / "lm")
    assert again == words and unigrams.log10_probs.equal(-ids / 8)
