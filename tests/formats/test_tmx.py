import pytest

from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.formats.parallel import read_parallel


def unit(**segments):
    variants = (
        f'<tuv xml:lang="{code}"><note>no text</note><seg>{text}</seg></tuv>'
        for code, text in segments.items()
    )
    return f"<tu>{''.join(variants)}</tu>\n"


def memory(*units, encoding="UTF-8", doctype='SYSTEM "tmx14.dtd"'):
    return (
        f'<?xml version="1.0" encoding="{encoding}"?>\n<!DOCTYPE tmx {doctype}>\n'
        f'<tmx version="1.4"><header srclang="en"/><body>\n{"".join(units)}</body></tmx>\n'
    )


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "m").write_bytes(content if isinstance(content, bytes) else content.encode())
        return [tuple(map(" ".join, row)) for row in read_parallel(tmp_path / "m", **options)]

    return read


def test_languages_come_in_the_files_order_or_as_chosen(read):
    text = memory(
        unit(en_US="a", de="b", fr="c"), unit(FR="f", en_US="d", de="e"), unit(de="h", fr="i")
    )
    assert read(text) == [("a", "b", "c"), ("d", "e", "f"), ("", "h", "i")]
    for columns in [2, 0], ["fr", "en"], ["FR", "en-us"]:
        assert read(text, columns=columns) == [("c", "a"), ("f", "d"), ("i", "")]
    with pytest.raises(FormatError, match="no language es; the file has en-us, de, fr"):
        read(text, columns=["es"])
    with pytest.raises(FormatError, match="expected 2 components, but got 3"):
        read(text, components=2)


def test_a_segment_is_its_text_without_formatting_codes(read):
    marked = "<bpt i='1'>&lt;b><sub>alt</sub></bpt>a<ept i='1'>&lt;/b></ept> <hi>b</hi>\n\t|||"
    assert read(memory(unit(en=marked, de="&amp; &#233; <![CDATA[<x>]]>"))) == [
        ("a b |||", "& é <x>")
    ]


@pytest.mark.parametrize("encoding", ["UTF-16", "Shift_JIS", "EUC-JP"])
def test_the_declared_encoding_counts(read, encoding):
    text = memory(unit(en="house", ja="家"), encoding=encoding)
    assert read(text.encode(encoding)) == [("house", "家")]


def test_no_entity_comes_from_outside(read, tmp_path):
    (tmp_path / "private").write_text("private")
    (tmp_path / "own.dtd").write_text('<!ENTITY e "private">')
    for doctype, cause in [
        (f'[<!ENTITY e SYSTEM "{tmp_path}/private">]', "nothing outside the file is read"),
        (f'SYSTEM "{tmp_path}/own.dtd"', "no DTD is read"),
        ('[<!ENTITY d "aa"><!ENTITY e "&d;&d;">]', "made of other entities"),
    ]:
        with pytest.raises(FormatError, match=cause):
            read(memory(unit(en="&e;", de="b"), doctype=doctype))
    assert read(memory(unit(en="&e;", de="b"), doctype='[<!ENTITY e "own">]')) == [("own", "b")]


def test_what_may_surprise_gets_a_warning(read):
    with pytest.warns(TensorParseWarning, match=r"differ in languages \(en 2, de 1, fr 1\)"):
        read(memory(unit(en="a", de="b"), unit(en="c", fr="d")))
    with pytest.warns(TensorParseWarning, match="line 4: a unit has en twice"):
        assert read(memory(unit(en="a", EN="b", de="c"))) == [("a", "c")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (memory(unit(en="a & b")), "line 4: the TMX is not well-formed"),
        (memory(unit(en="a"))[:-10], "not well-formed"),
        (memory("<tu><tuv><seg>a</seg></tuv></tu>"), "line 4: .* have an xml:lang"),
        (memory(), "holds no <tu>"),
        ('<?xml version="1.0"?>\n<xliff>\n</xliff>\n', "XML, but not TMX"),
    ],
)
def test_a_fault_is_named(read, text, cause):
    with pytest.raises(FormatError, match=cause):
        read(text)


def test_tmx_is_not_one_component_and_text_has_no_language_codes(read, tmp_path):
    read(memory(unit(en="a", de="b")))
    with pytest.raises(FormatError, match="this is TMX"):
        list(read_parallel([tmp_path / "m", tmp_path / "m"]))
    with pytest.raises(InputError, match="not TMX, so its columns are numbers"):
        read("a\tb\n", columns=["en"])
    assert read("<b>a</b>\t<tmx>\n") == [("<b>a</b>", "<tmx>")]
