"""Operations on plain tensors: ragged rows, ordering, memory guards and autograd helpers."""
