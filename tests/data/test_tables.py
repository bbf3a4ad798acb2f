"""What a table's columns mean: labels, indices, text, gaps, and a second file for testing."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import qtdsgd
from qtdsgd import QtdsgdError, QtdsgdWarning
from qtdsgd.readers.summaries import refuse_computed_summaries
from qtdsgd.readers.table import Table
from tests.saving import ANY_TABLE, ANY_TEXT, read

MIXED = "age,city,smoker,y\n30,Oslo,TRUE,0\n,Lima,FALSE,1\n50,,TRUE,0\n70,Oslo,,1\n"
# Age, smoker, and then no city, Lima and Oslo.
ENCODED = [[30, 1, 0, 0, 1], [50, 0, 0, 1, 0], [50, 1, 1, 0, 0], [70, 1, 0, 0, 1]]


@pytest.fixture(params=["csv", "parquet"])
def table(request, saved, tmp_path):
    def save(text, name="table"):
        if request.param == "csv":
            return saved(text, f"{name}.csv")
        pd.read_csv(io.StringIO(text)).to_parquet(tmp_path / f"{name}.parquet")
        return str(tmp_path / f"{name}.parquet")

    return save


@pytest.mark.parametrize("form", ANY_TABLE)
def test_text_and_gaps_however_they_are_saved(saved, form):
    assert read(saved(ANY_TABLE[form](MIXED))).data.x.tolist() == ENCODED


@pytest.mark.parametrize("gap", ["NA", "?", " n/a ", "NaN"])
def test_a_gap_however_it_is_written(table, gap):
    text = MIXED.replace("\n,", f"\n{gap},").replace(",,", f",{gap},")
    assert read(table(text)).data.x.tolist() == ENCODED


def test_a_first_row_of_text_is_data_if_it_is_like_the_others(saved):
    assert read(saved(MIXED.partition("\n")[2]), "4").data.x.tolist() == ENCODED
    assert len(read(saved("red,y,p\nblue,n,q\nred,n,q\n"), "3").data.y) == 3
    assert len(read(saved("colour,ripe,kind\nred,y,p\nblue,n,q\nred,n,q\n"), "3").data.y) == 3


def test_gaps_and_categories_come_from_the_training_rows_alone(saved):
    rows = "".join(f"{n * n},{'c' if n == 0 else 'ab'[n % 2]},{n},{n % 2}\n" for n in range(9))
    file = saved(f"a,t,n,y\n{rows},a,9,1\n")
    with warnings.catch_warnings(action="ignore", category=QtdsgdWarning):
        splits = [read(file, holdout=share).data for share in (0.3, 0.5, 0.7)]
    for data in splits:
        trained = [n for n in data.x[:, 1] if n != 9]
        everything = np.vstack([data.x, data.x_test])
        assert everything[everything[:, 1] == 9, 0] == np.median(np.square(trained))
        kinds = {"c" if n == 0 else n % 2 == 0 or n == 9 for n in data.x[:, 1]}
        assert data.x.shape[1] == 2 + len(kinds)
    assert any(0 in data.x_test[:, 1] for data in splits)


def test_a_test_table_is_matched_by_name_and_encoded_as_the_training_one(table):
    test = table("y,SMOKER,city,age\n1,FALSE,Bern,\n0,TRUE,oslo,900\n", "test")
    with pytest.warns(QtdsgdWarning, match="1 cell.* no training row has, in city"):
        data = read(table(MIXED), test=test).data
    assert data.x.tolist() == ENCODED and data.y_test.tolist() == [1, 0]
    assert data.x_test.tolist() == [[50, 0, 0, 0, 0], [900, 1, 0, 0, 1]]


def test_a_test_file_that_does_not_fit_is_refused(saved, tmp_path):
    file = saved(MIXED)
    np.savez(tmp_path / "test.npz", x=[[1]], y=[0])
    faults = {
        saved(MIXED.replace("age", "height"), "renamed.csv"): "one column for each of age",
        saved("age,city,smoker\n1,a,TRUE\n", "kaggle.csv"): "needs its labels",
        saved("1,2,0\n3,4,1\n", "narrow.csv"): "has 3 columns, and 4 are needed",
        saved(MIXED.replace("30", "old"), "dirty.csv"): r"dirty.csv, line 2, column 1 \(age\)",
        str(tmp_path / "test.npz"): "not in the format",
    }
    for test, message in faults.items():
        with pytest.raises(QtdsgdError, match=message):
            read(file, test=test)
    with pytest.raises(QtdsgdError, match="--holdout is for data with no test set"):
        read(file, test=file, holdout=0.5)
    with pytest.raises(QtdsgdError, match="goes with a file"):
        read("digits", test=file)


def test_test_labels_that_are_written_another_way_are_refused(saved):
    with pytest.raises(QtdsgdError, match=r"2 of .* 2 test samples have a class that no training"):
        read(saved("a,y\n1,0\n2,1\n"), test=saved("a,y\n1,-1\n2,2\n", "test.csv"))


def test_a_test_archive(tmp_path):
    np.savez(tmp_path / "train.npz", x=[[1], [2]], y=[0, 1])
    np.savez(tmp_path / "test.npz", x_test=[[3]], y_test=[1])
    data = read(str(tmp_path / "train.npz"), test=str(tmp_path / "test.npz")).data
    assert (data.x_test.tolist(), data.y_test.tolist()) == ([[3]], [1])


def test_columns_can_be_left_out_or_taken_as_codes(table):
    file = table(MIXED)
    assert read(file, drop="City,3").data.x.tolist() == [[30], [50], [50], [70]]
    # The last code is the sum of the others, and no total.
    with warnings.catch_warnings(action="error"):
        coded = read(file, drop="city,smoker", categorical="age").data.x
    assert coded.tolist() == np.eye(4)[[1, 0, 2, 3]].tolist()
    for drop, message in (("citty", "Did you mean 'city'"), ("y", "the label")):
        with pytest.raises(QtdsgdError, match=message):
            read(file, drop=drop)
    with pytest.raises(QtdsgdError, match="--drop_columns is for tables"):
        read("digits", drop="a")


def test_a_list_of_columns_is_one_value_and_a_list_of_lists_an_axis(saved):
    run = {"dataset": saved(MIXED), "nodes": 2, "algorithm": "local_only", "seed": 0}
    (same,) = qtdsgd.plan(**run, drop_columns="smoker, age")["run_id"]
    assert qtdsgd.plan(**run, drop_columns=["age", "smoker"])["run_id"].tolist() == [same]
    (whole,) = qtdsgd.plan(**run)["run_id"]
    swept = qtdsgd.plan(**run, drop_columns=[[], ["age", "smoker"]])
    assert swept["run_id"].tolist() == [whole, same]
    assert swept["drop_columns"].fillna("").tolist() == ["", "age,smoker"]


@pytest.mark.parametrize("text", ["id,a,y\n7,5,0\n9,6,1\n", "a,y,ID\n5,0,7\n6,1,9\n"])
def test_an_id_is_no_feature_in_any_format_or_place(table, text):
    with pytest.warns(QtdsgdWarning, match="row index"):
        assert read(table(text)).data.x.tolist() == [[5], [6]]


def test_a_measurement_named_index_stays_and_another_identifier_is_left_out(table):
    with pytest.warns(QtdsgdWarning, match="column 3 is left out"):
        data = read(table("a,index,PatientId,y\n5,1.5,3,0\n6,1.3,4,1\n")).data
    assert data.x.tolist() == [[5, 1.5], [6, 1.3]]


def test_codes_that_are_equal_as_numbers_stay_apart(saved):
    file = saved("a,y\n1,1.1\n2,1.10\n3,2.1\n4,2.10\n")
    with pytest.warns(QtdsgdWarning, match="1.1, 1.10 count as different classes"):
        assert read(file).class_names.tolist() == ["1.1", "1.10", "2.1", "2.10"]
    assert read(file, squared_loss=True).data.y[:, 0].tolist() == pytest.approx(
        [1.1, 1.1, 2.1, 2.1]
    )
    assert read(saved("a,y\n1,1.1\n2,1.2\n"), categorical="y").outputs == 2

    late = saved("a,y\n" + "1,1\n2,2\n" * 150 + "3,2.1\n4,2.10\n" * 5)
    with pytest.warns(QtdsgdWarning, match="different classes"):
        assert read(late).outputs == 4

    padded = saved("a,y\n1,1\n2,01\n3,2\n")
    with pytest.warns(QtdsgdWarning, match="01, 1 count as one class"):
        assert read(padded).outputs == 2
    assert read(padded, categorical="y").outputs == 3


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("66,Total", r"line 13 \(66, Total\) is a summary"),
        ("6,Mean", "line 13.*summary"),
        ("66,a", "line 13.*is the sum"),
    ],
)
def test_a_summary_row_is_refused(saved, last, message):
    rows = "".join(f"{n},{'ab'[n % 2]}\n" for n in range(1, 12))
    with warnings.catch_warnings(action="error"):
        read(saved(f"x,y\n{rows}"))
    with pytest.raises(QtdsgdError, match=message):
        read(saved(f"x,y\n{rows}{last}\n"))
    with pytest.warns(QtdsgdWarning, match="line 13.*only sample of the class 'c'"):
        read(saved(f"x,y\n{rows}3,c\n"))


def test_predict_encodes_as_training_did_and_a_line_says_how(saved, capsys):
    file = saved(MIXED)
    run = {"nodes": 2, "model": "logistic", "algorithm": "all_reduce", "steps": 2, "seed": 0}
    model = (results := qtdsgd.run(dataset=file, **run, progress=False)).model()
    assert capsys.readouterr().err == (
        "Read file.csv: 4 rows, 5 features, 2 classes (0, 1) in y. One-hot encoded: city. 2 gap(s) "
        "filled with the training rows' median: age, smoker.\n"
    )
    x, (layer,) = np.array(ENCODED), model.params.values()
    expected = (x - x.mean(axis=0)) / x.std(axis=0) @ layer["kernel"] + layer["bias"]
    frame = pd.read_csv(file)
    rows = [[30, "Oslo", True], [None, "lima", False], [50, "", True], [70, "Oslo", np.nan]]
    for given in (frame, frame.iloc[:, ::-1], frame.drop(columns="y").to_numpy(), rows):
        np.testing.assert_allclose(model.outputs(given), expected, atol=1e-5)
    np.testing.assert_allclose(model.outputs(frame.to_dict("records")), expected, atol=1e-5)
    with pytest.warns(QtdsgdWarning, match="named town, so the order is used"):
        model.predict(frame.drop(columns="y").rename(columns={"city": "town"}))
    for faulty, message in (
        (frame.drop(columns="city"), "one column for each of city"),
        (frame.to_numpy(), "has 4 columns, and 3 are needed"),
        ([], "no rows"),
        ([rows[0], [1]], "differ in length"),
    ):
        with pytest.raises(QtdsgdError, match=message):
            model.predict(faulty)
    assert results.model(drop_columns=[]).params.keys() == model.params.keys()


@pytest.mark.quick
def test_the_heart_table_is_encoded_as_pandas_would(real_data):
    file = real_data / "tables/heart_disease_uci.csv"
    with pytest.warns(QtdsgdWarning, match="row index"):
        data = read(str(file), "num").data
    frame = pd.read_csv(file, index_col="id")
    assert data.y.tolist() == frame.pop("num").tolist()
    text = ["gender", "dataset", "cp", "restecg", "slope", "thal"]
    numbers = frame.drop(columns=text).astype(float)
    lowered = frame[text].fillna("").map(str.lower)
    expected = np.hstack([numbers.fillna(numbers.median()), pd.get_dummies(lowered)])
    np.testing.assert_array_equal(data.x, expected)


def test_a_test_file_is_parsed_as_the_training_file_was(saved):
    rows = "5,1.1\n6,1.10\n"
    with pytest.warns(QtdsgdWarning, match="different classes"):
        data = read(saved(f"a,label\n{rows}"), test=saved(rows, "test.csv")).data
    assert data.y_test.tolist() == [0, 1]
    data = read(saved("a\ty\n0,5\tp\n1\tq\n"), test=saved("a\ty\n1.234\tp\n", "test.tsv")).data
    assert data.x_test.tolist() == [[1234]]


def test_the_full_stops_of_a_uci_test_file(saved):
    test = saved("|1x3 Cross validator\n3, a, >50K.\n4, b, <=50K.\n", "adult.test")
    samples = read(saved("1, a, <=50K\n2, b, >50K\n"), "3", test=test)
    assert samples.outputs == 2 and samples.data.y_test.tolist() == [1, 0]


def test_case_tells_columns_and_categories_apart_where_it_must(saved):
    file, test = saved("T,t,y\n1,2,0\n3,4,1\n"), saved("t,T,y\n2,1,0\n", "test.csv")
    assert read(file, test=test).data.x_test.tolist() == [[1, 2]]
    assert read(file, drop="t").data.x.tolist() == [[1], [3]]

    file = saved("gene,y\nAA,0\nAa,1\naa,1\nB,0\n")
    with pytest.warns(QtdsgdWarning, match="AA, Aa, aa as one category"):
        assert read(file).sample_shape == (2,)
    assert read(file, categorical="gene").sample_shape == (4,)


def test_a_table_as_r_writes_it(saved):
    with pytest.warns(QtdsgdWarning, match="row index"):
        data = read(saved('"a" "kind"\n"1" 5 0\n"2" 6 1\n'), "kind").data
    assert data.x.tolist() == [[5], [6]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("red,~5,p\n" + "blue,3,e\ngreen,4,p\n" * 3, "line 1, column 2.* not a number"),
        ("".join(f"{n},7,{n % 2}\n" for n in range(30)), "column 1 counts the rows"),
        ("400,410,430\n" + "5,6,0\n7,8,1\n" * 5, "line 1 .* only sample of the class '430'"),
        ("".join(f"{n % 7},1,name {n}\n" for n in range(30)), "30 classes of column 3 have one"),
    ],
)
def test_a_doubt_about_a_file_without_a_header(saved, text, message):
    with pytest.raises(QtdsgdError, match=message):
        read(saved(text), "3")


def test_parquet_columns_that_are_neither_numbers_nor_text(tmp_path):
    frame = pd.DataFrame({"a": [1, 2], "list": [[1], [2]], "y": [b"p", b"q"]})
    frame.assign(wait=pd.to_timedelta([1, 2], "s")).to_parquet(file := tmp_path / "t.parquet")
    for drop, message in (("wait", "several values"), ("list", "wait holds .* dates")):
        with pytest.raises(QtdsgdError, match=message):
            read(str(file), drop=drop)
    assert read(str(file), drop="list,wait").class_names.tolist() == ["p", "q"]


@pytest.mark.parametrize("form", ANY_TEXT)
def test_json_lines_are_read_as_the_same_table(saved, form):
    lines = pd.read_csv(io.StringIO(MIXED)).to_json(orient="records", lines=True)
    data = read(saved(ANY_TEXT[form](lines.replace('"age":null,', "")), "rows.jsonl")).data
    assert data.x.tolist() == ENCODED and data.y.tolist() == [0, 1, 0, 1]


def test_a_fault_in_json_lines_names_its_own_line(saved):
    with pytest.raises(QtdsgdError, match=r"line 3, column 2 .y.: the value is missing"):
        read(saved('{"a": 1, "y": 0}\n\n{"a": 2}\n', "rows.jsonl"))


def test_counters_and_units_are_no_features(saved):
    rows = "".join(f"{n % 5},{n + 1},kg,{n % 2}\n" for n in range(30))
    with pytest.warns(QtdsgdWarning, match="column 2 is left out"):
        assert read(saved(f"weight,No.,unit,y\n{rows}")).sample_shape == (1,)
    with pytest.raises(QtdsgdError, match="unit has g, kg"):
        read(saved(f"weight,No.,unit,y\n{rows}7,31,g,1\n"), drop="No.")


@pytest.mark.parametrize(
    "summary",
    [
        lambda frame: frame.agg(["sum"]),
        lambda frame: frame.agg(["mean"]).round(2),
        lambda frame: frame.agg(["median"]),
        lambda frame: frame[["y"]].agg(["sum"]),
        lambda frame: frame.agg({"a": "sum", "b": "mean", "y": "sum"}).to_frame().T,
    ],
)
@pytest.mark.parametrize("is_first", [False, True])
def test_a_summary_without_a_name_is_refused(saved, summary, is_first):
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 9, (40, 3)), columns=["a", "b", "y"])
    assert len(read(saved(frame.to_csv(index=False)), squared_loss=True).data.y) == 40
    parts = [frame, summary(frame).reindex(columns=frame.columns)][:: -1 if is_first else 1]
    with pytest.raises(QtdsgdError, match="of the other rows"):
        read(saved(pd.concat(parts).to_csv(index=False)), squared_loss=True)
    with pytest.raises(QtdsgdError, match=r"line 4[23].*of the other rows"):
        both = pd.concat([frame, summary(frame), frame.agg(["std"])])
        read(saved(both.to_csv(index=False)), squared_loss=True)


@pytest.mark.parametrize("decimals", [0, 1, 3])
def test_rows_of_data_are_not_taken_for_summaries(decimals):
    rng = np.random.default_rng(decimals)
    for rows, columns in rng.integers([4, 1], [60, 9], (150, 2)):
        values = (rng.normal(5, 2, (rows, 1)) + rng.normal(size=(rows, columns))).round(decimals)
        refuse_computed_summaries(Table.of_frame("table", pd.DataFrame(values)), values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site,a,y\nn,1,0\nn Total,1,0\ns,2,1\ns,5,0\n", "line 3.*summary"),
        ('{"A": 1, "y": 0}\n{"a": 2, "y": 1}\n', "several ways: A, a"),
        ("4\n1 1:1\n0 2:1\n1 1:2\n0 2:3\n", "counts its samples"),
        ("a,uom,y\n1,kg,0\n2,lb,1\n", "uom has kg, lb"),
    ],
)
def test_other_rows_and_columns_that_are_no_data(saved, text, message):
    with pytest.raises(QtdsgdError, match=message):
        read(saved(text, "data.txt"))
