"""Builds the compressor and the traced numbers that a config names."""

from qtdsgd.compressors import quantizers, sparsifiers
from qtdsgd.compressors.base import Compressor, Uncompressed
from qtdsgd.problems.gradients import Decay
from qtdsgd.runs.run import Run
from qtdsgd.settings.config import Config
from qtdsgd.step.structure import Numbers


def build_compressor(config: Config) -> Compressor:
    if isinstance(config.compressor, Compressor):
        return config.compressor
    return {
        "scaled": quantizers.ScaledQuantizer(config.bits),
        "fixed": quantizers.FixedQuantizer(config.bits, config.eta),
        "decimal": quantizers.DecimalQuantizer(config.bits),
        "qsgd": quantizers.Qsgd(config.bits),
        "sign": quantizers.ScaledSign(),
        "top_k": sparsifiers.TopK(config.fraction),
        "random_k": sparsifiers.RandomK(config.fraction),
        "none": Uncompressed(),
    }[config.compressor or "none"]


def numbers_of(run: Run) -> Numbers:
    config = run.config
    assert config.alpha is not None
    readable = {"epsilon", "gamma", "tracking_momentum"} & set(run.method.reads)
    return Numbers(
        run.method,
        build_compressor(config),
        Decay(config.l2 or None, config.batch_decay or None),
        {name: getattr(config, name) for name in readable},
        config.alpha,
        config.momentum,
        config.steps,
        config.seed,
    )
