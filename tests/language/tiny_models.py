"""Tiny random models in Hugging Face's files, written without any code of ours."""

import json

import numpy as np
import pytest

WORDS = ["<end>", "<unknown>", *(first + second for first in "bdg" for second in "aeiou")]
TOKENS, WIDTH, INNER = len(WORDS) + 2, 16, 24
_GPT2 = {"n_embd": WIDTH, "n_head": 2, "n_layer": 2, "n_positions": 12, "n_inner": INNER}
_LLAMA = {"hidden_size": WIDTH, "num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 8}
_LLAMA |= {"num_hidden_layers": 2, "max_position_embeddings": 12, "intermediate_size": INNER}


def _gpt2(config):
    shapes = {"wte.weight": (TOKENS, WIDTH), "wpe.weight": (12, WIDTH)}
    block = {"ln_1": (WIDTH,), "ln_2": (WIDTH,), "mlp.c_fc": (WIDTH, INNER)}
    block |= {"attn.c_attn": (WIDTH, 3 * WIDTH), "attn.c_proj": (WIDTH, WIDTH)}
    block |= {"mlp.c_proj": (INNER, WIDTH)}
    layers = {f"h.{at}.{name}": block[name] for at in range(config["n_layer"]) for name in block}
    for name, shape in (layers | {"ln_f": (WIDTH,)}).items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[-1:]}
    return {f"transformer.{name}": shape for name, shape in shapes.items()}


def _llama(config):
    shapes = {"embed_tokens.weight": (TOKENS, WIDTH), "norm.weight": (WIDTH,)}
    block = {"input_layernorm": (WIDTH,), "post_attention_layernorm": (WIDTH,)}
    block |= {"self_attn.q_proj": (32, WIDTH), "self_attn.o_proj": (WIDTH, 32)}
    block |= {f"self_attn.{each}_proj": (16, WIDTH) for each in "kv"}
    block |= {f"mlp.{each}_proj": (INNER, WIDTH) for each in ("gate", "up")}
    block |= {"mlp.down_proj": (WIDTH, INNER)}
    for at in range(config["num_hidden_layers"]):
        for name, shape in block.items():
            shapes[f"layers.{at}.{name}.weight"] = shape
            if config.get({"self": "attention_bias", "mlp.": "mlp_bias"}.get(name[:4])):
                shapes[f"layers.{at}.{name}.bias"] = shape[:1]
    return {f"model.{name}": shape for name, shape in shapes.items()}


def write(folder, family, edit=lambda tensors: tensors, **changes):
    """Writes a model. `edit` changes its tensors, and `changes` its config."""
    save_file = pytest.importorskip("safetensors.numpy").save_file
    config = {"model_type": family, "vocab_size": TOKENS, "eos_token_id": 0, "bos_token_id": 0}
    config |= (_GPT2 if family == "gpt2" else _LLAMA) | changes
    shapes = (_gpt2 if family == "gpt2" else _llama)(config)
    if not config.get("tie_word_embeddings", family == "gpt2"):
        shapes["lm_head.weight"] = (TOKENS, WIDTH)
    rng = np.random.default_rng(0)
    tensors = {a: np.float32(rng.normal(len(each) == 1, 0.3, each)) for a, each in shapes.items()}
    folder.mkdir(exist_ok=True)
    save_file(edit(tensors), folder / "model.safetensors", {"format": "pt"})
    (folder / "config.json").write_text(json.dumps(config))
    vocabulary = {word: at for at, word in enumerate(WORDS)}
    tokenizer = {
        "version": "1.0",
        "model": {"type": "WordLevel", "vocab": vocabulary, "unk_token": WORDS[1]},
        "pre_tokenizer": {"type": "WhitespaceSplit"},
        "added_tokens": [],
        "truncation": {"max_length": 3, "strategy": "LongestFirst", "stride": 0},
    }
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer))
    return str(folder)


def sentence(seed, words=20):
    """Each word but the first is the one after its predecessor, so it can be learned."""
    return " ".join(WORDS[2 + (seed + at) % 15] for at in range(words))


def write_rows(file):
    sites = ["site10", "site2", "site1", "site2"]
    rows = [
        {"text": sentence(at), "title": sentence(-at), "site": sites[at % 4]} for at in range(12)
    ]
    file.write_text("".join(json.dumps(row | {"tags": ["a"]}) + "\n" for row in rows))
    return str(file)
