"""Plain files, JSON Lines and folders become the right tokens on the right nodes."""

import json

import jax
import numpy as np
import pytest

import qtdsgd
from qtdsgd.step.split import NodeSplit
from tests.helpers import grid_of
from tests.language.tiny_models import WORDS, sentence
from tests.saving import ANY_TEXT

UNSET = dict.fromkeys(["nodes", "samples_per_node", "hidden", "edge_probability", "epsilon"])
CHARACTERS = {"model": "transformer", "layers": 1, "width": 4, "heads": 1, "context": 4}


def run_of(**settings):
    settings.pop("progress", None)
    return grid_of(**UNSET | {"algorithm": "dsgd", "batch_size": 1} | settings).runs[0]


def texts_by_node(run):
    names, data = run.samples.class_names, run.samples.data
    own = np.split(data.x, np.cumsum(data.node_sizes)[:-1])
    return {a: names[x.ravel()].tolist() for a, x in zip(data.node_names, own, strict=True)}


@pytest.mark.parametrize("form", ANY_TEXT)
def test_each_node_gets_its_own_rows_with_an_end_after_each(task, saved, form):
    with open(task["dataset"]) as file:
        run = run_of(**task | {"dataset": saved(ANY_TEXT[form](file.read()), "again.jsonl")})
    rows = {"site1": [2, 6, 10], "site2": [1, 3, 5, 7, 9, 11], "site10": [0, 4, 8]}
    whole = {a: " ".join(f"{sentence(at)} {WORDS[0]}" for at in rows[a]).split() for a in rows}
    assert texts_by_node(run) == {a: whole[a][: 108 if a == "site2" else 54] for a in rows}
    assert run.node_names == (*rows,)
    tested = [word for own in whole.values() for word in own[int(0.9 * len(own)) :]]
    assert run.samples.class_names[run.samples.data.y_test.ravel()].tolist() == tested[1:25]


def test_a_folder_gives_each_node_a_file_and_rows_keep_their_line_ends(tmp_path):
    (tmp_path / "b.1.txt").write_text("[[abc]] " * 3)
    (tmp_path / "a.jsonl").write_text(3 * (json.dumps({"Text": "ab\n c]"}) + "\n"))
    (tmp_path / ".DS_Store").write_bytes(b"\0")
    found = texts_by_node(run_of(**CHARACTERS, dataset=tmp_path))
    texts = {name: "".join(each) for name, each in found.items()}
    assert texts == {"a": ("ab\n c]\n" * 3)[:16], "b.1": ("[[abc]] " * 3)[:20]}
    (tmp_path / "test.txt").write_text("abc")
    with pytest.raises(qtdsgd.QtdsgdError, match=r"test\.txt doesn't seem"):
        run_of(**CHARACTERS, dataset=tmp_path)


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        ('{"body": "ab"}', {}, "line 1 has no 'text', but body.*--text_column"),
        ('{"text": "ab"}\n{"text": null}', {}, "line 2: 'text' is no text"),
        ('{"text": "ab", "site": null}', {"node_column": "site"}, "names no node"),
        ('{"text": "ab", "site": 7}', {"node_column": "site"}, "node 7 has 2 training characters"),
        ('{"text": "\\ud83d"}', {}, "half of an escaped character"),
        ('{"text": [{"role": "user"}]}', {}, "as a chat is"),
        ("plain words", {"node_column": "site"}, "is plain text"),
        ("\n", {}, "is empty"),
    ],
)
def test_a_file_that_gives_no_text_is_refused(saved, rows, settings, message):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        run_of(**CHARACTERS, **settings, dataset=saved(rows, "rows"))


@pytest.mark.filterwarnings("ignore:.*training text lacks")
def test_random_offsets_start_anywhere_in_a_nodes_own_text(tmp_path):
    for name, first in {"a": 0x4E00, "b": 0x4F00}.items():
        text = "".join(chr(first + at) for at in range(50))
        (tmp_path / f"{name}.txt").write_text(text, "utf-8")
    shards = run_of(**CHARACTERS, dataset=tmp_path, random_offsets=True).shards(NodeSplit(2))
    # A node has 11 windows. Its tokens are numbered in order, and b's start at 50.
    rows = np.repeat(np.arange(22), 100)
    drawn, recorded = (shards.select(lambda a: a[rows], key) for key in (jax.random.key(0), None))
    np.testing.assert_array_equal(drawn.labels, drawn.features + 1)
    for node, windows in enumerate(np.split(np.asarray(drawn.features), 2)):
        places = windows - 50 * node
        np.testing.assert_array_equal(places, (places[:, :1] + np.arange(4)) % 44)
        counts = np.bincount(places[:, 0])
        assert len(counts) == 44 and 10 < counts.min() <= counts.max() < 45
    np.testing.assert_array_equal(recorded.features[:, 0], 4 * (rows % 11) + 50 * (rows // 11))
