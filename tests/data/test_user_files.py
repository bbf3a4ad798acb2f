"""A file as people really save it gives the same result as a clean one, or a clear error."""

import gzip
import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import qtdsgd
from qtdsgd import Data, QtdsgdError, QtdsgdWarning
from qtdsgd.cli import flags
from qtdsgd.common import limits
from qtdsgd.readers.data.reading import Reading
from qtdsgd.readers.data.sources import Folders, load_source
from tests.saving import ANY_TABLE, ANY_TEXT, read

CLEAN = "width,height,kind\n1.5,-2,cat\n0.25,4e3,dog\n3,10.125,cat\n"
X, Y = [[1.5, -2], [0.25, 4000], [3, 10.125]], [0, 1, 0]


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


@pytest.mark.parametrize("form", ANY_TEXT)
def test_a_libsvm_file(saved, form):
    text = "-1 1:1.5 2:-2\n+1 1:0.25 2:4e3 # note\n-1 1:3 2:10.125\n"
    assert_is_clean(read(saved(ANY_TEXT[form](text), "data.txt")))


FLAGS = "# note\n--bits=2,4\n  # another\n --noreport\n--label=my label\n"


@pytest.mark.parametrize("form", [form for form in ANY_TEXT if "utf-16" not in form])
def test_a_flag_file(saved, form):
    line = flags.parse(["run", f"--flagfile={saved(ANY_TEXT[form](FLAGS), 'flags')}"])
    assert line.given == {"bits": "2,4", "report": False, "label": "my label"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FLAGS.encode("utf-16"), "not UTF-8"),
        (FLAGS.encode("utf-16-be"), "has the line"),
        ("--bits 4", "has the line '--bits 4'"),
        ("bits=4", "has the line"),
        ("--out='my runs'", "without quotes"),
        ("--out=runs  # the first", "a comment its own line"),
        ("--out=runs --bits=4", "one --name=value a line"),
    ],
)
def test_a_flag_file_that_would_be_misread_is_refused(saved, content, message):
    with pytest.raises(QtdsgdError, match=message):
        flags.parse(["run", f"--flagfile={saved(content, 'flags')}"])


@pytest.mark.quick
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


def test_labels_that_differ_by_a_full_stop_are_warned_of(saved):
    with pytest.warns(QtdsgdWarning, match="two classes"):
        read(saved(CLEAN.replace("cat", "cat.", 1)), "kind")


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
        (CLEAN.replace("dog", ""), r"line 3, column 3 \(kind\).*missing"),
        ("kind,a,b\nx,1,2\ny,3\nx,5,6\n", "line 3, column 3 is missing"),
        ("a,kind\n$5,x\n$7,y\n", r"line 2, column 1 \(a\): '\$5' is not a number"),
        ('a,note,kind\n1,"x,p\n2,y",q\n3,z,p\n', "line 2.*quote"),
        ("a,b,kind\n1,,x\n2,,y\n", "No training row has a value in b"),
        ('a,kind\n1,"x\nx"\n\n2,y\n3,y\nzz,y\n', "line 7, column 1"),
        ("a,kind\n" + "1,x\n2,y\n" * 200 + "3,x,,,7\n", "line 402, column 5.*more cells"),
        ("a,kind\n" + "".join(f"Dr {n},{n % 2}\n" for n in range(30)), "30 different texts"),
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
        ("\x00\x00\x00\x00\x01\x02 binary", "not text"),
    ],
)
def test_a_bad_table_names_its_fault(saved, text, message):
    with pytest.raises(QtdsgdError, match=message):
        read(saved(text), "kind")


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (read, "1 1:2\n-1 1:3 2:x\n", "line 2, column 3"),
        (read, "0,1,2\n4,5,0\n6,7,1\n", "line 1.*numbers the columns"),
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
    for file in (str(tmp_path / "big.npz"), packed, saved("1 99999999:1\n0 1:1\n", "wide.txt")):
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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_symbols_are_no_sign_of_another_encoding(saved, encoding):
    file = saved("x,y\n93,€5\n71,½\n85,Ñ\n".encode(encoding))
    assert read(file).class_names.tolist() == ["½", "Ñ", "€5"]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_a_byte_order_mark_is_refused(saved, encoding):
    with pytest.raises(QtdsgdError, match="Save it as UTF-8"):
        read(saved("x,y\n93,a\n71,b\n".encode(encoding)))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a;y\n1.234,5;p\n2;q\n", [1234.5, 2]),
        ("a;y\n1 234,5;p\n2;q\n", [1234.5, 2]),
        ('a,y\n"1,234.5",p\n−2,q\n', [1234.5, -2]),
        ("a;y\n907,377;<=50K\n1907,019;>50K\n", [907.377, 1907.019]),
        ("a\ty\n8,28e+02\t<=50K\n8,16e+02\t>50K\n", [828, 816]),
        ("a\ty\n0.5\tcat, big\n2\tdog,big\n", [0.5, 2]),
        ("a;y\n39;cat, big\n56;dog, small\n", [39, 56]),
        ("a,genres,y\n1,x|y,p\n2,y|z|w,q\n", [1, 2]),
        ("# a b y\n1 2 0\n3 4 1\n", [1, 3]),
        ("0,1,2,y\n5,6,7,y\n8,9,9,n\n", [5, 8]),
        ('a,note,y\n1,"two\nlines, one comma",p\n2,x,q\n', [1, 2]),
        ("a,y\nTRUE,p\nfalse,q\n", [1, 0]),
        # The only proof of the decimal mark comes long after the first rows.
        ("a;y\n1.234;p\n" + "1;q\n1;p\n" * 150 + "2,5;q\n", [1234, *[1] * 300, 2.5]),
        ("a,y\n" + "1,p\n1,q\n" * 150 + "2,q,,,\n", [*[1] * 300, 2]),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_notation(saved, text, expected):
    assert read(saved(text)).data.x[:, 0].tolist() == expected


@pytest.mark.quick
def test_the_release_knows_these_files_by_the_same_digests(saved, tmp_path):
    pd.read_csv(io.StringIO(CLEAN)).to_parquet(tmp_path / "data.parquet")
    files = {
        saved(CLEAN): "kind",
        saved("a,y\n1,0\n2.5,1\n", "numbered.csv"): None,
        str(tmp_path / "data.parquet"): "kind",
        saved("-1 1:1.5 70000:-2\n" * 20 + "+1 2:4e3\n", "data.txt"): None,
    }
    digests = [load_source(file, Folders(), Reading(label)).digest for file, label in files.items()]
    assert digests == [
        "82e588d8ed284326",
        "2e5a6f8c1439ee15",
        "82e588d8ed284326",
        "6f1d5503ad021772",
    ]


@pytest.mark.parametrize("name", ["big.csv", "big.parquet", "big.npz"])
def test_data_past_the_budget_is_refused_before_it_is_parsed(tmp_path, monkeypatch, name):
    frame = pd.DataFrame(np.ones((2000, 50))).add_prefix("x").assign(y=np.arange(2000) % 2)
    frame.to_csv(tmp_path / "big.csv", index=False)
    frame.to_parquet(tmp_path / "big.parquet")
    np.savez(tmp_path / "big.npz", x=frame, y=frame["y"])
    run = {"dataset": tmp_path / name, "nodes": 2, "algorithm": "dsgd", "memory_gb": 2**-16}
    for module, parser in ((pd, "read_csv"), (pd, "read_parquet"), (np.lib.format, "read_array")):
        monkeypatch.setattr(module, parser, None)
    with pytest.raises(QtdsgdError, match=f"{name} needs at least .* --memory_gb"):
        qtdsgd.plan(**run)
