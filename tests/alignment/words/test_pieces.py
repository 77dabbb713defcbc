import torch

from tensorparse.alignment.words.bitext import cell_mask
from tensorparse.alignment.words.pieces import LARGE, cut_into_pieces
from tensorparse.dense.fused.choice import kernels


def coverage(pieces, shape):
    covered = torch.zeros(shape)
    for lengths, cells, real in pieces.batches(*shape[1:]):
        assert ((lengths.prod(1) <= LARGE) | (lengths.amin(1) == 1)).all()
        covered.view(-1)[cells[real]] += 1
    return covered


def test_cuts_lose_no_link_of_a_permutation_that_an_itg_has():
    order = torch.cat([torch.arange(50, 90), torch.arange(20).flip(0), torch.arange(20, 50)])
    links = torch.eye(90)[order][None]
    pieces = cut_into_pieces(links, torch.tensor([[90, 90]]))
    covered = coverage(pieces, links.shape)
    assert (covered * links).sum() == 90
    assert covered.sum() < 90 * 15
    assert pieces.cuts.min() > 0


def test_pieces_share_out_the_words_whatever_the_links():
    lengths = torch.tensor([[70, 64], [2, 64], [70, 1], [5, 5], [20, 20]])
    mask = cell_mask(lengths, 70, 64)
    links = torch.rand(mask.shape, generator=torch.Generator().manual_seed(0)) * mask / 20
    pieces = cut_into_pieces(links, lengths)
    covered = coverage(pieces, links.shape)
    assert covered.max() == 1
    assert covered[4].sum() == 400, "no cheap cut exists, and none is needed"
    boxes = pieces.boxes
    sizes = torch.zeros_like(lengths).index_add(0, boxes[:, 0], boxes[:, 3:] - boxes[:, 1:3])
    assert torch.equal(sizes, lengths)
    assert torch.equal(covered.amax(2) > 0, mask.any(2))
    assert torch.equal(covered.amax(1) > 0, mask.any(1))


def test_the_fused_loop_cuts_where_tensors_do():
    generator = torch.Generator().manual_seed(0)
    lengths = torch.randint(1, 50, (40, 2), generator=generator)
    links = torch.rand(40, 50, 50, generator=generator) ** 200 * cell_mask(lengths, 50, 50)
    found = []
    for choice in "tensors", "fused":
        with kernels(choice):
            found.append(cut_into_pieces(links, lengths, 16, 0.3, 100))
    assert found[0].boxes.equal(found[1].boxes) and found[0].cuts.equal(found[1].cuts)
    assert found[0].cuts.min() > 20
