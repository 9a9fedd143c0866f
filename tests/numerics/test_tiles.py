import weakref

import torch

from gprisk.numerics.memory import joined_tiles


def test_tiles_are_joined_in_order_and_not_kept():
    values, made = torch.arange(20.0).view(2, 10), []

    def tiles():
        for part in values.split(3, -1):
            assert sum(ref() is not None for ref in made) <= 2  # the first, and the latest
            made.append(weakref.ref(doubled := 2 * part))
            yield doubled, part[0]

    doubled, row = joined_tiles(tiles(), 10)
    assert torch.equal(doubled, 2 * values)
    assert torch.equal(row, values[0])


def test_joined_tiles_keep_their_gradients():
    values = torch.arange(5.0, requires_grad=True)
    joined_tiles(([part.square()] for part in values.split(2)), 5)[0].sum().backward()
    assert values.grad.tolist() == [0, 2, 4, 6, 8]
