import torch

from tensorparse.formats.features import Features

MATRIX = torch.tensor([[0, 0, 0], [1, 0, -2], [0, 0, 0], [3, 4, 5]], dtype=torch.float64)
FEATURES = Features.from_dense("abc", MATRIX)


def test_products_and_rows_equal_those_of_the_dense_matrix():
    weights = torch.tensor([1.0, 10.0, 100.0], dtype=torch.float64, requires_grad=True)
    assert FEATURES.dot(weights).equal(MATRIX @ weights)
    assert torch.autograd.grad(FEATURES.dot(weights).sum(), weights)[0].equal(MATRIX.sum(0))
    assert FEATURES.select([3, 0, 1, 3]).equal(MATRIX[[3, 0, 1, 3]])
    assert FEATURES.total([1, 1, 3]) == {"a": 5, "b": 4, "c": 1}


def test_columns_of_one_name_are_merged():
    joined = Features.concatenate([FEATURES, Features.from_rows([{"d": 1.0, "a": 2.0}])])
    assert list(joined)[3:] == [{"a": 3, "b": 4, "c": 5}, {"a": 2, "d": 1}]
    added = FEATURES.with_column("a", torch.ones(4))
    assert added.dense().equal(MATRIX + torch.tensor([1, 0, 0]))
    assert list(added)[1] == {"a": 2, "c": -2}
