"""Pretrained models are read safely, known by their content, and trained like any other."""

import json
import os
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import qtdsgd
from qtdsgd.algorithms import REGISTRY
from qtdsgd.api.tuning import searches
from qtdsgd.execution.chunk import Chunk
from tests.helpers import mark_checkpoints, start, without_marks
from tests.language import tiny_models
from tests.language.test_texts import run_of

WTE = "transformer.wte.weight"


def test_a_runs_identity_follows_the_weights_and_not_their_name_or_packing(task, tmp_path):
    from safetensors.numpy import load_file, save_file

    def identity(folder):
        return run_of(**task | {"pretrained": str(folder)}).run_id

    other = Path(shutil.copytree(task["pretrained"], tmp_path / "other"))
    tensors = load_file(other / "model.safetensors")
    (other / "model.safetensors").unlink()
    old_style = {name.removeprefix("transformer."): each for name, each in tensors.items()}
    save_file(old_style | {"h.0.attn.bias": np.ones(3, bool)}, other / "a.safetensors")
    save_file({"lm_head.weight": tensors[WTE]}, other / "b.safetensors")
    parts = {"weight_map": {"wte.weight": "a.safetensors", "lm_head.weight": "b.safetensors"}}
    (other / "model.safetensors.index.json").write_text(json.dumps(parts))
    first = identity(task["pretrained"])
    assert identity(other) == first

    tiny_models.write(tmp_path / "gpt2", "gpt2", lambda a: a | {WTE: a[WTE] * 1.001}, n_layer=1)
    second = identity(task["pretrained"])
    tiny_models.write(tmp_path / "gpt2", "gpt2", n_layer=1, layer_norm_epsilon=0.1)
    assert len({first, second, identity(task["pretrained"])}) == 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model_type": "bert"}, "architecture bert.*gpt2, llama"),
        ({"auto_map": {"AutoModel": "mine.Model"}}, "code from its own repository"),
        ({"quantization_config": {"bits": 4}}, "quantized"),
        ({"activation_function": "mish"}, "activation mish"),
        ({"n_head": 3}, "config.json that gives no model"),
        ({"n_inner": 8}, "other shapes for transformer.h.0.mlp"),
        ({"n_positions": None}, "config.json that gives no model"),
        ({"edit": lambda a: a | {"score.weight": a[WTE]}}, "also hold transformer.score"),
        ({"edit": lambda a: {WTE: a[WTE]}}, "lack transformer"),
        ({"edit": lambda a: a | {"lm_head.weight": -a[WTE]}}, "tie_word_embeddings"),
        ({"edit": lambda a: a | {WTE: np.nan * a[WTE]}}, "NaN"),
        ({"edit": lambda a: a | {WTE: np.int8(a[WTE])}}, "type int8"),
    ],
)
def test_a_model_that_cannot_be_run_as_it_is_is_refused(task, tmp_path, changes, message):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        run_of(**task | {"pretrained": tiny_models.write(tmp_path / "odd", "gpt2", **changes)})


@pytest.mark.parametrize("name", ["config.json", "tokenizer.json", "model.safetensors"])
def test_a_missing_or_cut_off_file_is_named(task, name):
    file = Path(task["pretrained"], name)
    file.with_name("pytorch_model.bin").write_bytes(b"never opened")
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(qtdsgd.QtdsgdError, match=f"cut-off {name}"):
        run_of(**task)
    file.unlink()
    with pytest.raises(qtdsgd.QtdsgdError, match=f"has no {name}"):
        run_of(**task)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pretrained": "./nowhere"}, "doesn't exist"),
        ({"model": "transformer"}, "both name the model"),
        ({"pretrained": None, "model": "transformer", "lora": 2}, "--lora needs --pretrained"),
        ({"context": 13}, "at most 12 tokens"),
        ({"lora": 2, "lora_layers": "q_proj"}, "c_attn"),
        ({"lora": 2, "trainable": "ln_f"}, "adapters alone"),
        ({"lora": 2, "trainable": "lora_A"}, "nothing would be learned"),
        ({"dataset": "rows.csv"}, "JSON Lines"),
        ({"dataset": "digits", "context": None, "node_column": None}, "needs text"),
    ],
)
def test_settings_that_do_not_fit_are_refused(task, settings, message):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        run_of(**task | settings)


@pytest.mark.slow
def test_without_a_network_the_message_says_what_to_do(tmp_path):
    pytest.importorskip("huggingface_hub")
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(tmp_path)}
    process = start("run", "--pretrained=distilbert/distilgpt2", "--dry_run", env=offline)
    errors = process.communicate()[1]
    assert process.returncode and "Without a network" in errors and "Traceback" not in errors


def test_tune_searches_around_the_presets_step_size(task):
    assert re.search(r"alpha: 3.3+\d*e-06 to 0.003", searches("alpha", (), None, task))


@pytest.mark.slow
def test_all_seeds_and_nodes_are_scored_on_the_same_windows(task, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    own = {"pretrained": "gpt2", "node_column": None, "eval_samples": 3, "test_samples": 2}
    qtdsgd.run(**task | own, alpha=0, seed=[0, 1], out="out")
    monkeypatch.chdir("out")
    results = qtdsgd.load_results(".", dataset=task["dataset"])
    last = results.metrics().query("step == 4")
    np.testing.assert_allclose(last[["train_loss", "node_train_loss"]], last.train_loss.max(), 1e-5)
    np.testing.assert_allclose(last["node_test_accuracy"], last["test_accuracy"], 1e-5)
    assert "transformer.wte" in results.model(seed=0).params


@pytest.mark.slow
def test_every_method_can_be_planned(task):
    assert len(qtdsgd.plan(**task, lora=2, algorithm=[*REGISTRY])) == len(REGISTRY)


@pytest.mark.slow
def test_adapters_alone_are_trained_sent_and_stored_and_a_grid_resumes(task, tmp_path, monkeypatch):
    grid = task | {"lora": 2, "alpha": [0.02, 0.04], "steps": 30, "eval_every": 10, "dropout": 0.1}
    grid |= {"keep_nodes": True, "checkpoint_seconds": 0, "vectorize": True, "report": False}
    results = qtdsgd.run(**grid, out=tmp_path / "whole")
    last = results.metrics().iloc[-1]
    adapters = 2 * (tiny_models.WIDTH + 3 * tiny_models.WIDTH)
    assert last["bits_sent"] == 30 * 6 * 16 * adapters
    assert last["test_loss"] < results.metrics()["test_loss"][0] - 0.2
    for file in (tmp_path / "whole").glob("models/**/*.npz"):
        assert [name.rpartition(".")[2] for name in np.load(file)] == ["lora_A", "lora_B"]

    from safetensors.numpy import load_file

    moved = shutil.move(task["pretrained"], tmp_path / "moved")
    again = qtdsgd.load_results(tmp_path / "whole", dataset=task["dataset"], pretrained=moved)
    own = again.model("site2", alpha=0.04).params
    jax.tree.map(np.testing.assert_array_equal, own, results.model(1, alpha=0.04).params)
    base = load_file(moved / "model.safetensors")
    np.testing.assert_array_equal(own["transformer.wte"]["embedding"], base[WTE])

    def interrupted(chunk, stop, advance=Chunk.advance):
        if chunk.step == 20:
            raise KeyboardInterrupt
        advance(chunk, stop)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Chunk, "advance", interrupted)
        qtdsgd.run(**grid | {"pretrained": moved}, out=tmp_path / "resumed")
    mark_checkpoints(tmp_path / "resumed")
    qtdsgd.run(**grid | {"pretrained": moved}, out=tmp_path / "resumed")
    resumed = without_marks(tmp_path / "resumed", 2)
    np.testing.assert_allclose(resumed["test_loss"], results.metrics()["test_loss"], rtol=1e-6)


@pytest.mark.slow
def test_a_fine_tuned_model_continues_its_text(task):
    settings = {"algorithm": "async_dsgd", "optimizer": "muon", "alpha": 0.05, "steps": 80}
    model = qtdsgd.run(**task | settings).model()
    text = tiny_models.sentence(3, 6)
    assert model.generate(text[:5], 4) == text
    assert model.predict([text[:8]]).tolist() == [text.split()[1:4]]
    drawn = [model.generate("ba", 20, temperature=5, seed=seed) for seed in (0, 0, 1)]
    assert drawn[0] == drawn[1] != drawn[2] and len(drawn[2].split()) > 12
