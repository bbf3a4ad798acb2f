"""A file as people really save it gives the same result as a clean one, or a clear error."""

import gzip
import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

from qtdsgd import Data, QtdsgdError, QtdsgdWarning
from qtdsgd.cli import flagfiles, flags
from qtdsgd.common import limits
from qtdsgd.data.prepare import prepare
from qtdsgd.data.sources import Folders, load_source
from qtdsgd.network import files

pytestmark = pytest.mark.quick
CLEAN = "width,height,kind\n1.5,-2,cat\n0.25,4e3,dog\n3,10.125,cat\n"
X, Y = [[1.5, -2], [0.25, 4000], [3, 10.125]], [0, 1, 0]

ANY_TEXT = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no last newline": lambda text: text.strip().encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
}
ANY_TABLE = ANY_TEXT | {
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "a title": lambda text: f"Exported on 3 May, café\n\n{text}".encode("cp1252"),
    "upper case": lambda text: text.upper().encode(),
    "stray spaces": lambda text: text.replace(",", " , ").encode(),
    "empty cells": lambda text: (text.replace("\n", ",,\n") + ",,,,\n").encode(),
    "quotes": lambda text: "".join(
        ",".join(f'"{cell}"' for cell in line.split(",")) + "\n" for line in text.splitlines()
    ).encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / name)

    return save


def read(dataset, label=None, **preparation):
    return prepare(load_source(dataset, Folders(), label), **preparation)


def assert_is_clean(samples):
    assert samples.data.x.tolist() == X and samples.data.y.tolist() == Y


@pytest.mark.parametrize("form", ANY_TABLE)
def test_a_table(saved, form):
    samples = read(saved(ANY_TABLE[form](CLEAN)), " Kind")
    assert_is_clean(samples)
    assert [name.lower() for name in samples.class_names] == ["cat", "dog"]


def test_labels_keep_their_spelling_and_merge_in_text_files_alone(saved):
    with pytest.warns(QtdsgdWarning, match="one class"):
        assert read(saved("x,y\n1,ant\n2,Bee\n3,BEE\n4,Bee\n")).class_names.tolist() == [
            "ant",
            "Bee",
        ]
    assert read(Data(X, ["a", "A", "b"])).class_names.tolist() == ["A", "a", "b"]


def test_an_edge_between_named_nodes_is_no_header(saved):
    assert files.read_edge_list(saved("gw hub\nhub 1\ngw 1\n", "edges")).number_of_edges() == 3


@pytest.mark.parametrize("form", ANY_TABLE)
def test_a_speed_trace(saved, form):
    trace = files.read_trace(saved(ANY_TABLE[form]("round,a,b\n0,1.5,20\n1,30,4.25\n")))
    assert trace.tolist() == [[1.5, 20], [30, 4.25]]


@pytest.mark.parametrize("form", ANY_TABLE)
@pytest.mark.parametrize("nodes", ["012", "abc"])
def test_an_edge_list(saved, form, nodes):
    text = "source,target\n{0},{1}\n{1},{2}\n".format(*nodes)
    graph = files.read_edge_list(saved(ANY_TABLE[form](text)))
    assert [graph.degree[node] for node in sorted(graph)] == [1, 2, 1]


@pytest.mark.parametrize("form", ANY_TEXT)
def test_a_libsvm_file(saved, form):
    text = "-1 1:1.5 2:-2\n+1 1:0.25 2:4e3 # note\n-1 1:3 2:10.125\n"
    assert_is_clean(read(saved(ANY_TEXT[form](text), "data.txt")))


@pytest.mark.parametrize("form", ANY_TEXT)
def test_a_flag_file(saved, form):
    file = saved(ANY_TEXT[form]("# note\n--Bits = 2,4\n --noreport\n--label='my label'\n"), "flags")
    expanded = flagfiles.expand([f"--flagfile={file}"], flags.define(), {})
    assert list(expanded) == ["--bits=2,4", "--noreport", "--label=my label"]


def test_other_containers(saved, tmp_path):
    pd.read_csv(io.StringIO(CLEAN)).to_parquet(tmp_path / "data.parquet")
    np.savez(tmp_path / "data.npz", X=X, y=[1, 2, 1])
    assert_is_clean(read(str(tmp_path / "data.parquet"), "KIND"))
    assert_is_clean(read(str(tmp_path / "data.npz")))
    assert_is_clean(read(saved(gzip.compress(CLEAN.encode()), "data.csv.gz"), "kind"))
    assert_is_clean(read(saved(CLEAN.partition("\n")[2]), "3"))


def test_a_row_index_is_no_feature(saved):
    with pytest.warns(QtdsgdWarning, match="row index"):
        assert_is_clean(read(saved(pd.read_csv(io.StringIO(CLEAN)).to_csv()), "kind"))


def test_a_counter_of_rounds_is_no_node_wherever_it_stands(saved):
    assert files.read_trace(saved("a,Round\n5,1\n6,2\n")).tolist() == [[5], [6]]


def test_labels_that_differ_by_a_full_stop_are_warned_of(saved):
    with pytest.warns(QtdsgdWarning, match="two classes"):
        read(saved(CLEAN.replace("cat", "cat.", 1)), "kind")


def test_an_empty_flag_file_is_refused(saved):
    with pytest.raises(QtdsgdError, match="holds no flags"):
        list(flagfiles.expand([f"--flagfile={saved('')}"], flags.define(), {}))


def test_regression_targets_stay_numbers(saved):
    file = saved("x,y\n1,0.5\n2,-3\n")
    assert read(file, squared_loss=True).data.y.tolist() == [[0.5], [-3]]
    with pytest.raises(QtdsgdError, match="least_squares"):
        read(file)


def test_a_table_is_all_training_data_unless_some_is_held_out(saved):
    file = saved(CLEAN)
    assert read(file, "kind").data.x_test is None
    held = read(file, "kind", holdout=0.3).data
    assert sorted([*held.x.tolist(), *held.x_test.tolist()]) == sorted(X) and len(held.x) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("0.25", ""), r"line 3, column 1 \(width\).*missing"),
        (CLEAN.replace("4e3", "tall"), r"line 3, column 2 \(height\).*not a number"),
        (CLEAN.replace("4e3", "1e99"), "line 3, column 2.*float32"),
        (CLEAN.replace(",dog", ""), "line 3, column 3.*missing"),
        (CLEAN.replace("dog", "dog,7"), "line 3, column 4.*more cells"),
        (CLEAN.replace("dog", '"dog'), "line 3.*quote"),
        ("a;kind\n1,234;x\n5;y\n", "line 2, column 1.*decimal or thousands"),
        ("a;kind\n1,5;x\n2.5;y\n", "line 3, column 1.*another decimal mark"),
        (CLEAN.replace("kind", "kinds"), "Did you mean 'kinds'"),
        (CLEAN.replace("width", "Kind"), "columns 1 and 3"),
        (CLEAN.replace("dog", "cat"), "only the class cat"),
        ("width,kind\n", "no rows"),
        ("", "empty"),
        ("\x00\x01\x02 binary", "not text"),
    ],
)
def test_a_bad_table_names_its_fault(saved, text, message):
    with pytest.raises(QtdsgdError, match=message):
        read(saved(text), "kind")


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (read, "1 1:2\n-1 1:3 2:x\n", "line 2, column 3"),
        (files.read_trace, "1,2\n3,0\n", "line 2, column 2.*positive"),
        (files.read_trace, "1,2\n3\n4,5\n", "line 2, column 2.*missing"),
        (files.read_trace, "1,2,4\nx,y,z\n4,5,6\n", "line 2, column 1"),
        (files.read_trace, "a,b,c\nNA,NA,5\n4,5,6\n", "line 2, column 1.*missing"),
        (files.read_trace, "a,b,c\nx,y,5\n4,5,6\n", "line 2, column 1.*not a number"),
        (files.read_trace, "1,2,3\n4,5,6\n", "line 1.*numbers the columns"),
        (read, "0,1,2\n4,5,0\n6,7,1\n", "line 1.*numbers the columns"),
        (files.read_trace, "1,5\n2,5\n3,5\n", "line 1, column 1.*count rounds"),
        (files.read_trace, "4,5\n#DIV/0!,5\n4,5\n", "line 2, column 1.*not a number"),
        (files.read_edge_list, "x1,1\n1,2\n2,3\n", "line 1, column 1.*not a number"),
        (files.read_edge_list, "a,b\nn/a,b\n", "line 2, column 1.*missing"),
        (files.read_edge_list, "0 1\n1\n1 2\n", "line 2, column 2"),
        (files.read_edge_list, "0 1 0.5\n1 2 0.5\n", "line 1, column 3.*--weights"),
    ],
)
def test_other_bad_files_name_their_faults(saved, reader, text, message):
    with pytest.raises(QtdsgdError, match=message):
        reader(saved(text, "file.txt"))


def test_pickles_are_never_loaded(saved, tmp_path):
    np.savez(tmp_path / "objects.npz", x=np.array([{}, {}]), y=[0, 1])
    for file in (saved(pickle.dumps(X), "data.pkl"), str(tmp_path / "objects.npz")):
        with pytest.raises(QtdsgdError, match="pickle"):
            read(file)


def test_a_file_past_the_limit_is_refused_before_it_is_unpacked(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 1000)
    np.savez_compressed(tmp_path / "big.npz", x=np.zeros((999, 9)), y=np.zeros(999))
    packed = saved(gzip.compress(CLEAN.encode() * 99), "big.csv.gz")
    for file in (str(tmp_path / "big.npz"), packed, saved("1 999999:1\n0 1:1\n", "wide.txt")):
        with pytest.raises(QtdsgdError, match="past the limit"):
            read(file)


def test_a_header_that_promises_too_much_allocates_nothing(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.npz", "w") as archive, archive.open("x.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(QtdsgdError, match="shorter than its header"):
        read(str(tmp_path / "data.npz"))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (Data([[1.0], [np.nan]], [0, 1]), r"nan at index \[1, 0\]"),
        (Data(X, [0, 1]), "a row for each sample"),
        (Data(X, Y, X), "only one of"),
        (Data(X, Y, [[1.0]], [0]), "test samples of shape"),
        (np.array(X), "Wrap arrays"),
        ("missing.csv", "doesn't exist"),
    ],
)
def test_bad_arrays_are_refused(data, message):
    with pytest.raises(QtdsgdError, match=message):
        read(data)


def test_scaling_comes_from_the_training_set():
    data = Data([[1.7e9, 5], [1.7e9 + 2, 5]], [0, 1], [[1.7e9 + 3, 6]], [0])
    for normalize, expected in (("standard", [2, 1]), ("unit", [1.5, 1])):
        samples = read(data, normalize=normalize)
        assert samples.features(samples.data.x_test).tolist() == [expected]
