"""A file of another tool is named, with what to do about it."""

import io
import tarfile

import pytest

import tensorparse as tp
from tensorparse.formats.kbest import read_kbest
from tensorparse.formats.links import read_gold
from tensorparse.formats.text import read_lines

NBEST = "0 ||| it 's small  ||| Distortion0= 0 LM0= -27.09 TM0= -1.2 -3 ||| -28.9\n"
GIZA = "# Sentence pair (1) source length 1 target length 1 alignment score : 0.1\na\nNULL ({ }) b"
ARPA = "\n\\data\\\nngram 1=2\n\n\\1-grams:\n-1\ta\n-1\t</s>\n\n\\end\\\n"


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (tp.LanguageModel.load, "mmap lm http://kheafield.com/code format version 5\n\0", "KenLM"),
        (tp.LanguageModel.load, f"iARPA\n{ARPA}", "IRSTLM's iARPA .*compile-lm"),
        (tp.LanguageModel.load, f"qARPA 1 256\n{ARPA}", "IRSTLM's qARPA"),
        (tp.Grammar.load, "a [X][X] [X] ||| [X][X] b [X] ||| 0.5 ||| 1-0", "rule table of Moses"),
        (tp.Grammar.load, "[X][X] a [X] ||| [X][X] [NP] ||| 0.5 ||| 0-0", "rule table of Moses"),
        (
            tp.Grammar.load,
            "l' eau ||| it 's ||| 0.8 2e-05 ||| 0-0 ||| 2 1",
            "phrase table of Moses",
        ),
        (tp.Grammar.load, "# a ||| b ||| 1\nc ||| d ||| 1", "phrase table of Moses"),
        (tp.Grammar.load, NBEST, "n-best list of Moses"),
        (tp.Grammar.load, "0 ||| a ||| Glue=1 ||| -2", "a k-best list"),
        (tp.Grammar.load, ARPA, "an ARPA language model"),
        (tp.Grammar.load, "% start S\nS -> NP[NUM=?n] VP[NUM=?n]", "line 2: .*feature grammar"),
        (tp.Grammar.load, "S -> V\nV[+AUX] -> 'do'", "line 2: .*feature grammar"),
        (tp.Grammar.load, "N[SEM=<\\x.dog(x)>] -> 'dog'", "feature grammar"),
        (lambda path: list(read_kbest(path)), NBEST, "n-best list of Moses"),
        (lambda path: list(read_kbest(path)), "0 ||| a ||| d: 0 lm: -2 ||| -1", "of Moses"),
        (read_gold, GIZA, "GIZA"),
    ],
)
def test_a_foreign_file_is_named(tmp_path, read, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(tp.FormatError, match=f"file.*{message}"):
        read(tmp_path / "file")


def test_a_fault_in_a_file_of_our_own_is_not_blamed_on_another_tool():
    for text in "S -> 'a[b=c]' A[0.5]\nA 'b'", "[S] ||| a [X] ||| b [X] ||| 1\n[S] ||| a":
        with pytest.raises(tp.FormatError) as caught:
            tp.Grammar.from_string(text)
        assert "this is" not in str(caught.value)


@pytest.mark.parametrize("mode", ["w", "w:gz", "w:bz2", "w:xz"])
@pytest.mark.parametrize("format", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_a_tar_archive_is_named(tmp_path, mode, format):
    with tarfile.open(tmp_path / "corpus", mode, format=format) as archive:
        archive.addfile(tarfile.TarInfo("text"), io.BytesIO())
    with pytest.raises(tp.FormatError, match="a tar archive; unpack it"):
        list(read_lines(tmp_path / "corpus"))


def test_a_language_model_with_no_end_of_sentence_gets_a_warning(tmp_path):
    (tmp_path / "lm").write_text(ARPA.replace("</s>", "b"))
    with pytest.warns(tp.TensorParseWarning, match="lm: the model has no </s>"):
        assert tp.LanguageModel.load(tmp_path / "lm").log10_prob(["a"]).tolist() == [-101]
