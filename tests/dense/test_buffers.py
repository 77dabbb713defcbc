import torch

from tensorparse.dense import buffers


def test_memory_is_used_again_only_when_no_view_of_it_is_left():
    shape = 301, 1009
    first = buffers.allocate(shape, torch.float32)
    address, row = first.data_ptr(), first[3].numpy()[5:]
    del first
    second = buffers.allocate(shape, torch.float32)
    assert second.data_ptr() != address
    del row
    assert buffers.allocate(shape, torch.float32).data_ptr() == address
    assert address % 64 == 0


def test_unused_memory_is_kept_only_up_to_a_limit(monkeypatch):
    monkeypatch.setattr(buffers, "_ALL_KEPT", 2**20)
    blocks = [buffers.aligned_bytes(300_000) for _ in range(8)]
    blocks.clear()
    assert 0 < sum(map(len, buffers._unused)) <= 2**20
