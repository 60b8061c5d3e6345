import io
import os
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import randn
from hypothesis import given
from hypothesis import strategies as st

import torch_mfn as mfn
from torch_mfn.files.data_file import write_array

TABLE = np.array([[1.5, -2000.0], [0.25, 3.0]])
CUBE = np.arange(24.0).reshape(2, 3, 4)


def save_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: array.T for name, array in arrays.items()})
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.pt": lambda path, arrays: torch.save({k: torch.tensor(v) for k, v in arrays.items()}, path),
    "a.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "new.mat": save_matlab_73,
}


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".pt", ".mat", ".csv", ".txt"])
def test_arrays_come_back_exactly(suffix, tmp_path):
    array, path = randn(4, 3).numpy(), tmp_path / f"a{suffix}"
    write_array(path, array, "x")
    assert np.array_equal(mfn.read_data(path), array)


@pytest.mark.parametrize(
    "content",
    [
        b"I,Q\r\n1.5,-2000\r\n0.25,3\r\n",
        "\ufeff1.5, -2000,\n\n0.25, 3,\n".encode(),
        "a\tb\n1.5\t-2e3\n.25\t3".encode("utf-16"),
        "Messung 7, Süd\nT;p\n1,5;-2000\n0,25;3\n".encode("cp1252"),
        b"# comment\n  1.5D+00   -2.0d3\n  2.5-001   3\n",
        b'"a","b"\r"1,5","-2000"\r"0,25","3"\r',
    ],
)
def test_text_as_people_save_it_reads_like_a_clean_file(content, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    assert np.array_equal(mfn.read_data(tmp_path / "a.csv"), TABLE)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1,2,3\n4,,6\n", "line 2, cell 2: it is missing"),
        ("1,,3\n4,5,6\n", "line 1, cell 2: it is missing"),
        ("x,2\n4,5\n", "line 1, cell 1: 'x' is not a number"),
        ("1,2\n#DIV/0!,4\n5,6\n", "line 2, cell 1: '#DIV/0!' is not a number"),
        ("1,2,3\n4,5\n", "line 2: 2 cells"),
        ("a,b,c\n1,2,\n3,4,\n", "line 2, cell 3: it is missing"),
        ("1,000;2.5\n", "thousands"),
        (",a,b\n0,1,2\n", "index"),
        ("", "empty"),
        ("words\nonly\n", "no row of numbers"),
    ],
)
def test_doubtful_text_is_refused_with_its_line(content, words, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(ValueError, match=words):
        mfn.read_data(tmp_path / "a.csv")


@given(
    st.lists(st.lists(st.floats(allow_nan=False), min_size=3, max_size=3), min_size=1, max_size=4),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("  ", "."), (" ", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    st.sampled_from(["", "u{0}v{0}w\n", "Run 7 of 9\n\nu{0}v{0}w\n"]),
    st.sampled_from(["\n", "\r\n", "{0}\n", "\n\n"]),
    st.sampled_from("eED"),
)
def test_every_mix_of_habits_gives_the_same_numbers(
    tmp_path, rows, marks, encoding, head, end, exponent
):
    cells = [[f"{v:.17e}".replace(".", marks[1]).replace("e", exponent) for v in r] for r in rows]
    text = head + "".join("{0}".join(row) + end for row in cells)
    (tmp_path / "a.txt").write_bytes(text.format(marks[0]).encode(encoding))
    assert mfn.read_data(tmp_path / "a.txt").tolist() == rows


@pytest.mark.parametrize("name", SAVERS)
def test_a_variable_and_its_axes_can_be_picked(name, tmp_path):
    SAVERS[name](path := tmp_path / name, {"x": TABLE, "u": CUBE})
    assert np.array_equal(mfn.read_data(f"{path}:x"), TABLE)
    assert np.array_equal(mfn.read_data(f"{path}:u[:, -1, ::2].T"), CUBE[:, -1, ::2].T)
    assert np.array_equal(
        mfn.read_data(f"{path}:u.transpose(0,2,1)[...,:2]"), CUBE.swapaxes(1, 2)[..., :2]
    )
    for ending, words in (
        ("", r"u \(2, 3, 4\).*Choose"),
        (":v", "no variable"),
        (":x[5]", "shape"),
    ):
        with pytest.raises(ValueError, match=words):
            mfn.read_data(f"{path}{ending}")


@pytest.mark.parametrize("name", SAVERS)
def test_a_file_that_is_cut_short_foreign_or_too_large_is_refused(name, tmp_path, monkeypatch):
    SAVERS[name](path := tmp_path / name, {"x": randn(50, 50).numpy()})
    whole = path.read_bytes()
    for content in (b"", whole[:100], whole[: len(whole) // 2], b"%PDF-1.4" * 99):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"(?i)save it again"):
            mfn.read_data(path)
    path.write_bytes(whole)
    monkeypatch.setenv("TORCH_MFN_MAX_BYTES", "10000")
    with pytest.raises(ValueError, match="past the limit of 10,000"):
        mfn.read_data(path)


def test_a_small_file_that_declares_a_vast_array_is_refused(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    torch.save(torch.ones(1).expand(10**6, 10**6), tmp_path / "a.pt")
    scipy.io.savemat(content := io.BytesIO(), {"x": np.ones((3, 7))})
    vast = content.getvalue().replace(struct.pack("<2i", 3, 7), struct.pack("<2i", 10**6, 10**6))
    (tmp_path / "a.mat").write_bytes(vast)
    for name in ("a.npy", "a.pt", "a.mat"):
        with pytest.raises(ValueError, match="past the limit"):
            mfn.read_data(tmp_path / name)


def test_no_file_runs_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "a.npz", x=np.array([Trap()]))
    torch.save({"x": Trap()}, tmp_path / "a.pt")
    torch.save(Trap(), tmp_path / "old.pt", _use_new_zipfile_serialization=False)
    for name in ("a.npy", "a.npz", "a.pt", "old.pt"):
        with pytest.raises(ValueError, match=r"objects|old format"):
            mfn.read_data(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_published_fields_read_as_their_own_libraries_read_them(public_data):
    folder = public_data / "fields"
    for name, variable in (("burgers_shock.mat", "usol"), ("AC.mat", "uu")):
        expected = scipy.io.loadmat(folder / name)[variable][:, :-1].T
        assert np.array_equal(mfn.read_data(f"{folder / name}:{variable}[:,:-1].T"), expected)
    expected = torch.load(folder / "burgers_test_16.pt")["y"][:, -1]
    assert torch.equal(mfn.read_data(f"{folder}/burgers_test_16.pt:y[:,-1]"), expected)
