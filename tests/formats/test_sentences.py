import pytest

from tensorparse.errors import InputError
from tensorparse.formats.preprocessing import Preprocessing
from tensorparse.formats.sentences import tokens_of, tokens_of_each


def test_a_string_and_its_tokens_are_the_same_sentence():
    assert tokens_of(" cafe\u0301\tnoir") == tokens_of(("cafe\u0301", "noir")) == ["café", "noir"]


@pytest.mark.parametrize(
    ("sentences", "message"),
    [("a b", "not one string"), (["a", ["b", 3]], r"sentences\[1\] must be"), ([None], "not None")],
)
def test_what_is_no_sentence_is_named(sentences, message):
    with pytest.raises(InputError, match=message):
        list(tokens_of_each(sentences))


@pytest.mark.parametrize(
    "clusters",
    [
        "น้ำ ดื่ ม 25 ข ว ด ๒๕",  # Thai
        "ສ ະ ບ າ ຍ ດີ",  # Lao
        "ភា សា",  # Khmer
        "မြ န် စ",  # Burmese
        "བོ ད ་ ཡི ག",  # Tibetan
        "東 京 で GPU コ ー ヒ ー 。 𠮷 々",
        "ﾃﾞ ｰ ﾀ",
    ],
)
def test_scripts_without_spaces_are_split_into_grapheme_clusters(clusters):
    text = clusters.replace(" ", "")
    assert Preprocessing(tokenize=True, split_unspaced=True)(text) == clusters.split()


def test_other_scripts_and_older_models_are_not_split():
    for word in "naïve", "한국어", "हिन्दी", "العربية":
        assert Preprocessing(tokenize=True, split_unspaced=True)(word) == [word]
    assert Preprocessing(tokenize=True)("東京น้ำดื่ม") == ["東京น้ำดื่ม"]
    assert Preprocessing(split_unspaced=True)("กข\u200bค") == ["ก", "ข", "ค"]
