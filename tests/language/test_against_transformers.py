"""Logits, gradients and exports, against transformers and PEFT."""

import importlib.util

import numpy as np
import pytest

import qtdsgd
from qtdsgd.runs.trained_model import TrainedModel
from tests.language import tiny_models
from tests.language.test_texts import run_of
from tests.test_docs import run_examples

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("peft"), reason="Run `make torch`."),
]
TOKENS = np.random.default_rng(0).integers(tiny_models.TOKENS, size=(4, 12))
TEXT = "To be, or not to be: that is the question.\n\n  Ünïcödé 🙂, and 12345 more.\n"
LLAMA_3 = {"rope_type": "llama3", "factor": 8.0, "original_max_position_embeddings": 10}
LLAMA_3 |= {"low_freq_factor": 0.1, "high_freq_factor": 1.0}


def theirs(name):
    import transformers

    return transformers.AutoModelForCausalLM.from_pretrained(name, dtype="float32")


def logits(model, tokens):
    import torch

    return model(torch.as_tensor(tokens)).logits.detach().numpy()


def as_loaded(**settings):
    import jax

    run = run_of(**settings)
    params = jax.tree.unflatten(jax.tree.structure(run.model.params), run.model.weights)
    return TrainedModel(params, None, run.samples, run.model)


@pytest.mark.parametrize("name", ["distilbert/distilgpt2", "HuggingFaceTB/SmolLM2-135M-Instruct"])
def test_a_published_model_gives_their_tokens_and_logits(name, saved):
    import transformers

    try:
        model = as_loaded(pretrained=name, dataset=saved(TEXT * 60, "play.txt"), nodes=2)
    except qtdsgd.QtdsgdError as error:
        if "can't be downloaded" not in str(error):
            raise
        pytest.skip("Hugging Face can't be reached.")
    tokens = transformers.AutoTokenizer.from_pretrained(name)([TEXT]).input_ids
    np.testing.assert_allclose(model.outputs([TEXT]), logits(theirs(name), tokens), atol=1e-3)


@pytest.mark.parametrize(
    ("family", "config"),
    [
        ("gpt2", {"scale_attn_weights": False, "activation_function": "gelu"}),
        ("gpt2", {"scale_attn_by_inverse_layer_idx": True, "tie_word_embeddings": False}),
        ("llama", {"rope_scaling": LLAMA_3, "rope_theta": 500.0, "attention_bias": True}),
        ("llama", {"rope_parameters": {"rope_type": "linear", "factor": 3.0, "rope_theta": 50.0}}),
        ("llama", {"tie_word_embeddings": True, "mlp_bias": True, "rms_norm_eps": 0.1}),
    ],
)
def test_each_option_of_a_config_means_the_same(task, tmp_path, family, config):
    folder = tiny_models.write(tmp_path / "own", family, **config)
    found = as_loaded(**task | {"pretrained": folder}).outputs(TOKENS)
    np.testing.assert_allclose(found, logits(theirs(folder), TOKENS), atol=2e-5)


def test_full_fine_tuning_follows_pytorchs_adamw_and_its_export_loads(tmp_path):
    import torch

    folder, x, y = tiny_models.write(tmp_path / "own", "llama"), TOKENS[:, :-1], TOKENS[:, 1:]
    recipe = {"alpha": 0.01, "weight_decay": 2, "schedule": "constant", "warmup": 0, "steps": 3}
    task = {"pretrained": folder, "dataset": qtdsgd.Data(x, y), "algorithm": "local_only"}
    ours = qtdsgd.run(**task, **recipe, nodes=1).model()

    model = theirs(folder)
    groups = [
        {"params": [each], "weight_decay": 2 * (each.ndim > 1)} for each in model.parameters()
    ]
    optimizer, tokens = torch.optim.AdamW(groups, 0.01), torch.as_tensor(TOKENS)
    for _ in range(3):
        optimizer.zero_grad()
        model(tokens, labels=tokens).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimizer.step()
    found = ours.outputs(TOKENS)
    np.testing.assert_allclose(found, logits(model, TOKENS), atol=1e-3)
    exported = theirs(ours.export(tmp_path / "exported"))
    np.testing.assert_allclose(found, logits(exported, TOKENS), atol=2e-5)
    with pytest.raises(qtdsgd.QtdsgdError, match="exists already"):
        ours.export(folder)


@pytest.mark.parametrize(("family", "layers"), [("gpt2", "attn.c_proj,c_fc"), ("llama", None)])
def test_peft_loads_an_exported_adapter(task, tmp_path, family, layers):
    import peft

    folder = tiny_models.write(tmp_path / "own", family)
    lora = {"lora": 2, "lora_alpha": 6, "lora_layers": layers, "alpha": 0.05}
    ours = qtdsgd.run(**task | {"pretrained": folder}, **lora).model()
    found = ours.outputs(TOKENS)
    assert np.abs(found - logits(theirs(folder), TOKENS)).max() > 0.1
    adapted = peft.AutoPeftModelForCausalLM.from_pretrained(ours.export(tmp_path / "adapter"))
    for model in (adapted, theirs(ours.export(tmp_path / "merged", merged=True))):
        np.testing.assert_allclose(found, logits(model, TOKENS), atol=5e-5)
    with pytest.raises(qtdsgd.QtdsgdError, match="is an adapter"):
        run_of(**task | {"pretrained": str(tmp_path / "adapter")})


@pytest.mark.filterwarnings("ignore::qtdsgd.QtdsgdWarning")
def test_the_manuals_example_runs_on_a_tiny_model(task, tmp_path, monkeypatch):
    tiny, run = {"pretrained": task["pretrained"], "context": 8, "steps": 2}, qtdsgd.run
    monkeypatch.setattr(qtdsgd, "run", lambda **given: run(**given | tiny))
    monkeypatch.setattr(qtdsgd, "setup", lambda: None)
    monkeypatch.chdir(tmp_path)
    names = run_examples("docs/language-models.md")
    assert len(names["results"]) == 4 and (tmp_path / "finetune_results/report.html").exists()
    found = names["model"].outputs(TOKENS)
    np.testing.assert_allclose(found, logits(names["theirs"], TOKENS), atol=5e-5)
