"""The compressors, which turn a tensor into a shorter message."""

from qtdsgd.common.catalog import declared_in, settings_in

REGISTRY = {
    "scaled": "quantizers:ScaledQuantizer",
    "fixed": "quantizers:FixedQuantizer",
    "decimal": "quantizers:DecimalQuantizer",
    "qsgd": "quantizers:Qsgd",
    "top_k": "sparsifiers:TopK",
    "random_k": "sparsifiers:RandomK",
    "sign": "quantizers:ScaledSign",
    "low_rank": "low_rank:LowRank",
    "tiled_top_k": "tiles:TiledTopK",
    "none": "base:Uncompressed",
}


_FILES = dict.fromkeys(place.partition(":")[0] for place in REGISTRY.values())
SETTINGS = settings_in(declared_in(__name__, file) for file in _FILES)
