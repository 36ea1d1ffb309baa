import gzip
import pickle
import struct

import numpy as np
import pytest
import torch

from benchmarks.shared import data

PIXELS = np.arange(3 * 28 * 28, dtype=np.uint8).reshape(3, 28, 28)


def write_idx(folder, zipped=False):
    folder.mkdir(parents=True)
    for prefix in ("train", "t10k"):
        for name, content in {
            "images-idx3": struct.pack(">4I", 0x803, 3, 28, 28) + PIXELS.tobytes(),
            "labels-idx1": struct.pack(">2I", 0x801, 3) + bytes([7, 2, 1]),
        }.items():
            path = folder / f"{prefix}-{name}-ubyte{'.gz' * zipped}"
            path.write_bytes(gzip.compress(content) if zipped else content)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(("name", "folder"), [("mnist", "MNIST"), ("fashion", "FashionMNIST")])
def test_idx_files_are_read_and_a_truncated_one_is_named(tmp_path, zipped, name, folder):
    write_idx(tmp_path / folder / "raw", zipped)
    train, _ = data.load(name, tmp_path)
    assert train.labels.tolist() == [7, 2, 1]
    assert torch.equal(train.pixels[:, 0], torch.from_numpy(PIXELS))

    path = next(tmp_path.rglob("t10k-images*"))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(data.DataError, match=f"{path.name} is truncated.*--download"):
        data.load(name, tmp_path)


@pytest.mark.parametrize("edition", ["bin", "py"])
def test_both_editions_of_cifar_are_read(tmp_path, monkeypatch, edition):
    monkeypatch.setattr(data, "_CIFAR_RECORDS", 2)
    rows, labels = np.arange(2 * 3072).astype(np.uint8).reshape(2, -1), [3, 9]
    (folder := tmp_path / f"cifar-10-batches-{edition}").mkdir()
    for name in [*(f"data_batch_{i}" for i in range(1, 6)), "test_batch"]:
        if edition == "bin":
            (path := folder / f"{name}.bin").write_bytes(np.column_stack([np.uint8(labels), rows]))
        else:
            (path := folder / name).write_bytes(pickle.dumps({"data": rows, "labels": labels}))
    train, test = data.load("cifar10", tmp_path)
    assert train.labels.tolist() == labels * 5
    assert test.pixels[1, 2, 0, 5] == rows[1, 2 * 1024 + 5]

    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(data.DataError, match=f"{path.name} is truncated"):
        data.load("cifar10", tmp_path)


@pytest.mark.parametrize(("name", "file"), [("mnist", "train-images"), ("cifar10", "data_batch_1")])
def test_a_missing_file_is_named_with_the_way_to_get_it(tmp_path, name, file):
    with pytest.raises(data.DataError, match=f"{file}.* is missing.*--download"):
        data.load(name, tmp_path)
