TEXT = "a house ||| ein Haus\na book ||| ein Buch\nthe book ||| das Buch\n"
TREE = "1\tA\t_\tDET\t_\t_\t2\tdet\t_\t_\n2\thouse\t_\tNOUN\t_\t_\t0\troot\t_\t_\n\n"


def test_a_dependency_treebank_gives_a_model_that_translate_applies(cli, tmp_path):
    text, trees, model = tmp_path / "text", tmp_path / "trees.conllu", tmp_path / "model"
    text.write_text(TEXT)
    trees.write_text(TREE * 3)
    flags = "--treebank", trees, "--syntactic", "--dev", text, "--passes", 1
    trained = cli("train", text, "--output", model, *flags)
    assert trained.status == 0 and "T5, iteration 1" in trained.stderr
    assert {file.name for file in tmp_path.iterdir()} == {"text", "trees.conllu", "model"}
    assert cli("translate", model, stdin="the house\n\n").lines == ["das Haus", ""]
    assert "NOUN/λ" in cli("translate", model, "--trees", stdin="the house\n").stdout


def test_it_takes_a_treebank(cli, tmp_path):
    result = cli("train", "-", "--output", tmp_path / "model", "--syntactic", stdin=TEXT)
    assert result.status != 0 and "--syntactic takes --treebank" in result.stderr
    assert not any(tmp_path.iterdir())
