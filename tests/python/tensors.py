"""PyTorch's tensors. It is large, so these have a target of their own: make test-torch."""

import pytest
import torch

from support import is_in_shared_memory

GRID = torch.arange(24.0).reshape(4, 6)
TENSORS = {
    "contiguous": GRID,
    "transposed": GRID.t(),
    "strided": GRID[1:, ::2],
    "scalar": torch.tensor(3),
    "bool": GRID > 5,
    "bfloat16": GRID.bfloat16()[:, 1],
    "conjugate": (GRID * 1j).conj(),
    "complex128": GRID.to(torch.complex128).t(),
    "with gradient": GRID.clone().requires_grad_(),
    "parameter": torch.nn.Parameter(GRID),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", TENSORS)
def test_tensors_are_read_in_place(client, name):
    tensor = TENSORS[name]
    with client.share({"x": [tensor]}) as shared:
        [got] = shared.get()["x"]
    client.close()
    assert type(got) is type(tensor) and got.dtype == tensor.dtype and torch.equal(got, tensor)
    assert got.requires_grad == tensor.requires_grad and got.is_leaf
    assert is_in_shared_memory(got.data_ptr())


def test_a_model_runs_from_shared_weights(client):
    model = torch.nn.Linear(6, 2)
    got = client.share(model).get()
    assert is_in_shared_memory(got.weight.data_ptr()) and torch.equal(got(GRID), model(GRID))


def test_other_tensors_are_pickled(client):
    sparse, nothing = client.share((GRID.to_sparse(), torch.zeros(0, 2))).get()
    assert torch.equal(sparse.to_dense(), GRID) and nothing.shape == (0, 2)
