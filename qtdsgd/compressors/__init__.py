"""Compressors and their settings. A compressor is imported on first use, as a rule is."""

from qtdsgd.common.setting import setting

REGISTRY = {
    "scaled": "quantizers:ScaledQuantizer",
    "fixed": "quantizers:FixedQuantizer",
    "decimal": "quantizers:DecimalQuantizer",
    "qsgd": "quantizers:Qsgd",
    "top_k": "sparsifiers:TopK",
    "random_k": "sparsifiers:RandomK",
    "sign": "quantizers:ScaledSign",
    "low_rank": "low_rank:LowRank",
    "none": "base:Uncompressed",
}

BITS = setting(
    4,
    "The bits of each quantized number, s. For --compressor=decimal, its decimal digits.",
    low=1,
    high=16,
    search=(1, 8),
)
ETA = setting(0.02, "The spacing of the levels of --compressor=fixed.", above=0, search=(0.001, 1))
FRACTION = setting(
    0.1,
    "The share of each tensor that top_k and random_k keep.",
    above=0,
    high=1,
    search=(0.003, 1),
)
RANK = setting(2, "The rank that low_rank sends of each matrix.", low=1, search=(1, 16))
SETTINGS = {"bits": BITS, "eta": ETA, "fraction": FRACTION, "rank": RANK}
