import io
import os
import struct
import sys

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.io
import torch
from helpers import randn
from hypothesis import given
from hypothesis import strategies as st

import torch_mfn as mfn
from torch_mfn.files.data_file import write_array
from torch_mfn.files.readers.text import text_reader

TABLE = np.array([[1.5, -2000.0], [0.25, 3.0]])
CUBE = np.arange(24.0).reshape(2, 3, 4)


def save_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: array.T for name, array in arrays.items()})
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_netcdf(path, arrays, **attributes):
    with scipy.io.netcdf_file(path, "w") as file:
        for name, array in arrays.items():
            axes = [f"{name}{axis}" for axis in range(array.ndim)]
            for axis, size in zip(axes, array.shape, strict=True):
                file.createDimension(axis, size)
            variable = file.createVariable(name, array.dtype, axes)
            variable[:] = array
            for key, value in attributes.items():
                setattr(variable, key, value)


SAVERS = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "a.pt": lambda path, arrays: torch.save({k: torch.tensor(v) for k, v in arrays.items()}, path),
    "a.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "new.mat": save_matlab_73,
    "a.h5": save_hdf5,
    "a.nc": save_hdf5,
    "classic.nc": save_netcdf,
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
    ("content", "picked"),
    [
        ("1.5 -2000 # start\n0.25 3 ! end\n", ""),
        ("% Model,rod\n% x,T (K)\n1.5,-2000\n0.25,3\n", ":x,T (K)"),
        ("Model,A\nLength,2\n\nt,U [V]\ns,V\n1.5,-2000\n0.25,3\n", ":t,U [V]"),
        ("X0\t0\t0\n***End***\t\t\nX\tV\tComment\n1.5\t-2000\n0.25\t3\n", ""),
        ("2\n(\n(1.5 -2000)\n(0.25 3)\n)\n", ""),
        ('v\n"[1.5, -2000]"\n"[0.25, 3]"\n', ""),
        ("[[1.5 -2000]\n [0.25 3]]\n", ""),
        ("1.5\t-2000\n0.25  3\n", ""),
        ("1.5 -2000;\n0.25 3;\n", ""),
        ("    0     1\n0 1.5 -2000\n1 .25 3\n", ""),
        (",0,1\n0,1.5,-2000\n1,0.25,3\n", ""),
        ('"","a","b"\n"x",1.5,-2000\n"y",0.25,3\n', ""),
        ('"a" "b"\n"x" 1.5 -2000\n"y" 0.25 3\n', ""),
        ("t,a,b\n2024-01-01 00:00,1.5,-2000\n2024-01-02 00:00,0.25,3\n", "[:,1:]"),
        ("t;a;b\n01.02.2024;1,5;-2000\n02.02.2024;0,25;3\n", "[..., ['a', 'b']]"),
        ("b,note,a\n-2000,Süd 1,1.5\n3,,0.25\n", "[:,[2,0]]"),
        ('"u","y","Ts",\n1.5,-2000,4,\n0.25,3,,\n', "[:,:2]"),
    ],
)
def test_exports_of_other_programs_read_with_no_warning(content, picked, tmp_path):
    (tmp_path / "a.out").write_text(content, "utf-8")
    assert np.array_equal(mfn.read_data(f"{tmp_path}/a.out{picked}"), TABLE)


@pytest.mark.parametrize(
    ("content", "words", "shape"),
    [
        ("i,a\n0,1.5\n1,2.5\n2,4\n", "looks like an index", (3, 2)),
        ("   a  b\n4 1.5 2\n9 2.5 3\n", "looks like an index", (2, 3)),
        ("0,1\n1.5,2\n3,4\n", "header of numbers", (3, 2)),
        ("2\n1.5\n2.5\n", "a count", (3, 1)),
        ("OVLD\n1.5\n2.5\n", "line 1 .OVLD. is taken to be", (2, 1)),
        ("a b\n--- ---\n1.5 2\n3 4\n", "line 2 .* a rule", (2, 2)),
        ("U\n0,5\n3,25\n", "decimal commas", (2, 2)),
        ("a,b\n1.5,2\n,\n3,4\n", "line 3 has only empty cells", (2, 2)),
        ("a,b\nfoo,bar\n1.5,2\n3,4\n", "line 2 .* is taken to be", (2, 2)),
        ("t,0.0,0.5\n7,1.5,2\n8,3,4\n", "line 1 .* is taken to be a header", (2, 3)),
    ],
)
def test_what_may_be_misread_draws_a_warning(content, words, shape, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.warns(UserWarning, match=words):
        assert mfn.read_data(tmp_path / "a.csv").shape == shape


def test_blocks_change_neither_the_values_nor_the_line_that_is_blamed(tmp_path, monkeypatch):
    monkeypatch.setattr(text_reader, "_BLOCK", 100)
    values = randn(60, 3).numpy()
    lines = [f"day {i}," + ",".join(map(repr, row)) for i, row in enumerate(values.tolist())]
    lines[20:20] = ["# pause,1,2,3", ""]
    (path := tmp_path / "a.csv").write_text("\n".join(lines))
    assert np.array_equal(mfn.read_data(f"{path}[:,[3,1]]"), values[:, [2, 0]])
    lines[40] = "day 38,1,2"
    path.write_text("\n".join(lines))
    with pytest.raises(ValueError, match="line 41: 3 cells"):
        mfn.read_data(f"{path}[:,1]")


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
        ("a,b\nNA,NA\n1,2\n3,4\n", "line 2, cell 1: 'NA'"),
        ("a,b,c\n1.5,,\n1,2,3\n4,5,6\n", "line 2, cell 2: it is missing"),
        ('u\n1.5\n""\n2.5\n', "line 3, cell 1: it is missing"),
        ("7\n1 2\n3 4\n", "line 1: 1 cells"),
        ("1,2\n(3.5),4\n", "line 2, cell 1"),
        ("1,50 %,3\n2,60 %,4\n", "cell 2: '50 %'"),
        ("1\t1 234,5\n2\t2 345,5\n", "cell 2: '1 234,5'"),
        ("\x1f\x8b\x08\0\0\0\3", "not text"),
        ("", "empty"),
        ("words\nonly\n", "no row of numbers"),
    ],
)
def test_doubtful_text_is_refused_with_its_line(content, words, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(ValueError, match=words):
        mfn.read_data(tmp_path / "a.csv")


@pytest.mark.filterwarnings("ignore:.*looks like")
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


def test_integers_become_floats_and_complex_numbers_stay_complex(tmp_path):
    for array in (np.arange(6, dtype=np.int16).reshape(2, 3) - 7, TABLE + 1j * TABLE[::-1]):
        for name in ("a.npy", "a.mat", "a.csv"):
            write_array(tmp_path / name, array, "x")
            found = mfn.read_data(tmp_path / name)
            assert found.dtype in (torch.float64, torch.complex128)
            assert np.array_equal(found, array)
    np.save(tmp_path / "a.npy", [2**53 + 1])
    with pytest.raises(ValueError, match="would round"):
        mfn.read_data(tmp_path / "a.npy")


def test_arrays_inside_matlab_structs_are_named_and_their_sizes_are_checked(tmp_path):
    path, content = tmp_path / "a.mat", {"fs": 2.0, "run": {"name": "a", "in": {"x": TABLE}}}
    scipy.io.savemat(path, content, do_compression=True)
    assert np.array_equal(mfn.read_data(f"{path}:run.in.x.T"), TABLE.T)
    with pytest.raises(ValueError, match=r"fs \(1, 1\), run.in.x \(2, 2\)"):
        mfn.read_data(path)
    scipy.io.savemat(path, {"run": {"cells": np.full((3, 7), 1.0, object)}})
    path.write_bytes(
        path.read_bytes().replace(struct.pack("<2i", 3, 7), struct.pack("<2i", 10**5, 10**5))
    )
    with pytest.raises(ValueError, match="past the limit"):
        mfn.read_data(path)


def test_hdf5_follows_no_link_to_another_file(tmp_path):
    save_hdf5(tmp_path / "secret.h5", {"x": CUBE})
    link = h5py.ExternalLink(str(tmp_path / "secret.h5"), "x")
    save_hdf5(tmp_path / "a.h5", {"run/u": TABLE, "x": link})
    assert np.array_equal(mfn.read_data(tmp_path / "a.h5"), TABLE)
    assert np.array_equal(mfn.read_data(f"{tmp_path}/a.h5:/run/u"), TABLE)
    with pytest.raises(ValueError, match="no variable 'x'"):
        mfn.read_data(f"{tmp_path}/a.h5:x")


def test_packed_netcdf_is_unpacked_and_its_gaps_are_nan(tmp_path):
    stored = {"u": np.array([2, -99, 6], np.int16)}
    save_netcdf(tmp_path / "a.nc", stored, scale_factor=0.5, add_offset=10.0, _FillValue=-99)
    with pytest.warns(UserWarning, match="1 values as missing"):
        assert mfn.read_data(tmp_path / "a.nc").nan_to_num(0).tolist() == [11, 0, 13]


def save_parquet(path, columns):
    pyarrow.parquet.write_table(pa.table(columns), path)


def save_workbook(path, columns):
    book = openpyxl.Workbook()
    for row in [
        [],
        [None, *columns],
        *([None, *row] for row in zip(*columns.values(), strict=True)),
    ]:
        book.active.append(row)
    book.create_sheet("empty")
    book.save(path)


@pytest.mark.parametrize(
    ("name", "save", "module"),
    [("a.parquet", save_parquet, "pyarrow"), ("a.xlsx", save_workbook, "openpyxl")],
)
def test_tables_of_other_libraries_are_picked_from_and_checked(
    name, save, module, tmp_path, monkeypatch
):
    save(
        path := tmp_path / name,
        {"a": [1.5, 0.25], "id": ["x", "y"], "b": [-2000, 3], "c": [1, None]},
    )
    assert np.array_equal(mfn.read_data(f"{path}:a,b"), TABLE)
    assert np.array_equal(mfn.read_data(f"{path}[:,2]"), TABLE[:, 1])
    for ending, words in (("", "number"), (":c", "missing"), (":d", "columns are a, id, b, c")):
        with pytest.raises(ValueError, match=words):
            mfn.read_data(f"{path}{ending}")
    monkeypatch.setenv("TORCH_MFN_MAX_BYTES", "10")
    with pytest.raises(ValueError, match="past the limit"):
        mfn.read_data(f"{path}:a")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"torch-mfn\[{path.suffix[1:]}\]"):
        mfn.read_data(path)


@pytest.mark.parametrize(
    ("kind", "gap", "attributes"),
    [
        ("i2", -32767, {"scale_factor": 0.01, "add_offset": 280.0}),
        ("i4", -2147483647, {}),
        ("f4", -999, {"valid_range": np.float32([0, 400])}),
        ("f4", -999, {"valid_min": np.float32(0)}),
        ("f4", 999, {"valid_max": np.float32(400)}),
        ("f4", -999, {"_FillValue": np.float32(-999), "missing_value": "none"}),
    ],
)
def test_what_netcdf_calls_missing_is_nan(tmp_path, kind, gap, attributes):
    save_netcdf(tmp_path / "t.nc", {"t": np.array([1, gap, 3], kind)}, **attributes)
    with pytest.warns(UserWarning, match="1 values as missing"):
        assert mfn.read_data(tmp_path / "t.nc").isnan().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("text", "words", "last"),
    [
        ("rpm\tload\n1,200\t950\n2,400\t875\n", "thousands", [2.4, 875]),
        ("x,y\n0.5,1.5\n2.5,0.5\n1.5,4\nSTEP=, 600\nEnd of data\n", "footer", [1.5, 4]),
        ("t\tv\n0.5\t2\n0.7\t1\n0.2\t3\na\tb\tc\n1.5\t2\t3\n0.5\t7\t1\n", "another", [0.5, 7, 1]),
    ],
)
def test_a_guess_or_a_skipped_part_of_a_text_file_is_told(tmp_path, text, words, last):
    (tmp_path / "t.txt").write_text(text)
    with pytest.warns(UserWarning, match=words):
        assert mfn.read_data(tmp_path / "t.txt")[-1].tolist() == last


@pytest.mark.parametrize("label", ["left; warm", "left\twarm"])
def test_a_delimiter_in_one_label_changes_nothing(tmp_path, label):
    (tmp_path / "t.csv").write_text(f"case,q1,q2\n{label},9.5,4\nright,0.5,1\nmiddle,2,3\n")
    assert mfn.read_data(f"{tmp_path}/t.csv[:,1:]").tolist() == [[9.5, 4], [0.5, 1], [2, 3]]


def test_a_series_of_pandas_is_read_as_its_values(tmp_path):
    (tmp_path / "t.csv").write_text(",0\n0,0.5\n1,3.5\n2,6.5\n3,9.5\n")
    assert mfn.read_data(tmp_path / "t.csv").flatten().tolist() == [0.5, 3.5, 6.5, 9.5]
