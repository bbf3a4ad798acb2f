"""The optimizers, schedules and layers with which language models are usually trained."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import qtdsgd
from qtdsgd.algorithms import REGISTRY
from qtdsgd.problems.language.transformer import Transformer
from qtdsgd.settings.resolve import resolve
from tests.helpers import grid_of, tiny

SHAPES = {"kernel": (3, 5), "embedding": (4, 2), "scale": (3,), "bias": (2, 2)}
_rng = np.random.default_rng(0)
START = {name: np.float32(_rng.normal(size=shape)) for name, shape in SHAPES.items()}
ALONE = {"algorithm": "local_only", "nodes": 1, "hidden": None, "epsilon": None}


def quartic(params, x, y):
    return sum(jnp.sum((each - 1) ** 4) for each in params.values()) / 4


def orthogonalized(matrix):
    """Five Newton-Schulz steps, as a polynomial of the singular values."""
    u, values, vt = np.linalg.svd(matrix / np.linalg.norm(matrix), full_matrices=False)
    for _ in range(5):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    return u * values @ vt


def by_hand(optimizer, alpha, b1, b2, decay, clip):
    x = {name: np.float64(each) for name, each in START.items()}
    m, v = (dict.fromkeys(x, 0) for _ in range(2))
    for t in range(1, 7):
        g = {name: (each - 1) ** 3 for name, each in x.items()}
        shrink = min(1, clip / np.sqrt(sum(np.sum(each**2) for each in g.values())))
        for name, own in ((name, shrink * each) for name, each in g.items()):
            m[name], v[name] = b1 * m[name] + (1 - b1) * own, b2 * v[name] + (1 - b2) * own**2
            mean = m[name] / (1 - b1**t)
            step = mean / (np.sqrt(v[name] / (1 - b2**t)) + 1e-8)
            if (optimizer, name) == ("muon", "kernel"):
                ahead = b1 * m[name] / (1 - b1 ** (t + 1)) + (1 - b1) * own / (1 - b1**t)
                step = 0.2 * 5**0.5 * orthogonalized(ahead)
            x[name] = x[name] - alpha * (step + decay * (name in ("kernel", "embedding")) * x[name])
    return x


@pytest.mark.quick
@pytest.mark.parametrize("optimizer", ["adamw", "muon"])
def test_an_optimizer_follows_its_equations_and_spares_biases_and_scales(optimizer):
    numbers = {"alpha": 0.1, "momentum": 0.8, "beta2": 0.7, "weight_decay": 0.5, "clip_norm": 12}
    results = tiny(**ALONE, **numbers, optimizer=optimizer, model=qtdsgd.Objective(quartic, START))
    for name, expected in by_hand(optimizer, *numbers.values()).items():
        np.testing.assert_allclose(results.model().params[name], expected, atol=2e-4, err_msg=name)


def test_l2_spares_biases_and_scales():
    model = qtdsgd.Objective(lambda params, x, y: 0.0, START)
    found = tiny(**ALONE, model=model, l2=0.5).model().params
    for name, each in START.items():
        factor = 0.9**6 if name in ("kernel", "embedding") else 1
        np.testing.assert_allclose(found[name], factor * each, rtol=1e-5)


@pytest.mark.slow
def test_muon_is_the_same_whichever_way_a_kernel_is_held():
    cpu, gpu = (tiny(optimizer="muon", device_plan=each).model().params for each in ("cpu", "gpu"))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), cpu, gpu)


def test_a_schedule_advances_with_each_local_step_and_ends_at_its_floor():
    """Every gradient is 1, so the loss is minus the sum of the step sizes."""
    slope = {"model": qtdsgd.Objective(lambda w, x, y: w.sum(), np.zeros(1)), "alpha": 1}
    schedule = {"schedule": "cosine", "schedule_floor": 0.25, "warmup": 5, "schedule_by_step": True}
    found = tiny(**ALONE, **slope, **schedule, local_steps=3, eval_every=1).dataset["train_loss"]
    falling = 0.25 + 0.75 * (1 + np.cos(np.pi * np.arange(13) / 13)) / 2
    expected = np.cumsum([0.2, 0.4, 0.6, 0.8, 1, *falling])[2::3]
    np.testing.assert_allclose(-found[0, 1:], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algorithm": "gradient_tracking", "clip_norm": 1}, "clip_norm"),
        ({"algorithm": "led", "optimizer": "muon"}, "optimizer=sgd"),
        *(
            ({"algorithm": name, "schedule_by_step": True}, "schedule_by_step")
            for name in ("scaffold", "k_gt", "qg_momentum", "powersgd")
        ),
        ({"random_offsets": True}, "not read as one"),
    ],
)
def test_a_pair_without_a_meaning_is_refused(settings, message):
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        grid_of(**settings, local_steps=2, warmup=2)


@pytest.mark.parametrize("preset", ["nanogpt_small", "finetune"])
def test_every_method_keeps_all_of_a_preset_that_it_can(preset):
    configs = {name: resolve({"preset": preset, "algorithm": name}) for name in REGISTRY}
    assert (configs["diloco"].optimizer, configs["diloco"].clip_norm) == ("adamw", 1)
    assert (configs["scaffold"].optimizer, configs["scaffold"].clip_norm) == ("sgd", None)
    assert configs["motef"].optimizer == "sgd" and configs["motef"].alpha > configs["dsgd"].alpha


def test_your_own_optimizer_gets_none_of_a_presets_recipe():
    config = resolve({"preset": "finetune", "optimizer": optax.adamw(1e-3), "steps": 4})
    assert (config.alpha, config.schedule) == (1, "constant")
    assert config.warmup is config.clip_norm is None


def test_nanogpts_warm_up_stays_a_hundred_steps_with_local_steps():
    settings = {"preset": "nanogpt_small", "algorithm": "diloco", "local_steps": 10, "steps": 200}
    assert resolve(settings).warmup * 2000 == pytest.approx(100)


@pytest.mark.parametrize(
    ("preset", "width", "layers", "context"),
    [("nanogpt_small", 128, 4, 64), ("nanogpt", 384, 6, 256)],
)
def test_the_presets_have_nanogpts_parameters(preset, width, layers, context, saved):
    text = saved("".join(map(chr, range(40, 105))) * 400, "play.txt")
    unset = dict.fromkeys(["nodes", "samples_per_node", "batch_size", "hidden", "steps"])
    (run,) = grid_of(**unset, preset=preset, dataset=text, algorithm="all_reduce").runs
    assert run.model.size.trained == width * (65 + context + 1 + layers * (2 + 12 * width))


def test_residual_layers_start_smaller_and_dropout_acts_only_in_training():
    module = Transformer(9, 9, 4, 1, 64, 2, dropout=0.5, scales_residuals=True)
    tokens, key = np.arange(8).reshape(2, 4), jax.random.key(0)
    variables = jax.jit(module.init)(key, tokens)
    deviations = [variables["params"][f"Dense_{at}"]["kernel"].std() for at in range(4)]
    np.testing.assert_allclose(deviations, [0.02, 0.02 / 2**0.5] * 2, rtol=0.05)

    @jax.jit
    def outputs(key):
        training = (module.apply(variables, a, True, rngs=key) for a in (tokens, tokens[:1]))
        plain = module.clone(dropout=0.0).apply(variables, tokens, True)
        return *training, module.apply(variables, tokens), plain

    dropping, alone, evaluated, plain = outputs(key)
    np.testing.assert_allclose(evaluated, plain, atol=1e-6)
    np.testing.assert_allclose(dropping[:1], alone, atol=1e-6)
    assert np.abs(dropping - plain).max() > 0.01
