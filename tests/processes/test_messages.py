"""What a live run sends, and what it refuses before it starts a process."""

import jax
import numpy as np
import pytest

import qtdsgd
from qtdsgd.processes import launching
from qtdsgd.processes.packing import Codec, Layout, from_bytes, to_bytes
from qtdsgd.settings.axes import expand
from qtdsgd.settings.resolve import part_of, resolve
from tests.processes.cases import COMMON, Normalized, Ternary

pytest.importorskip("mpi4py")


@pytest.mark.parametrize("bits", [1, 3, 8, 11, 16, 31, 32])
def test_whole_numbers_take_their_bits_and_come_back(bits):
    numbers = np.random.default_rng(bits).integers(2**bits, size=24, dtype=np.uint32)
    layouts = [Layout(numbers.shape, numbers.dtype, bits)]
    data = jax.jit(lambda each: to_bytes([each], layouts))(numbers)
    assert (data.dtype, len(data)) == (np.uint8, 3 * bits)
    assert np.unpackbits(np.asarray(data)).sum() == np.unpackbits(numbers.view(np.uint8)).sum()
    assert jax.jit(lambda each: from_bytes(each, layouts))(data)[0].tolist() == numbers.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["scaled", "fixed", "qsgd", "sign", "top_k", "random_k", "low_rank"]
)
def test_a_compressor_sends_the_bits_that_it_is_charged(name):
    settings = {"algorithm": "q_dsgd", "compressor": name, "bits": 5, "fraction": 0.25, "eta": 0.1}
    codec = Codec(part_of("compressor", resolve(next(expand(settings)))), (16, 8))
    key, layouts = jax.random.key(1), codec.layouts()
    tensor = np.random.default_rng(0).normal(size=(16, 8)).astype(np.float32)
    message = codec.compressor.compress(key, codec.seen(tensor))
    data = to_bytes(codec.encoded(key, tensor), layouts)
    # A factor is charged --exact_bits, where `compress` counts 16.
    assert 8 * len(data) == message.bits * (2 if name == "low_rank" else 1)
    decoded = codec.decoded(from_bytes(data, layouts))
    np.testing.assert_allclose(decoded.ravel(), message.values.ravel(), atol=1e-6)


class Cheating(Ternary):
    def compress(self, key, tensor):
        return super().compress(key, tensor)._replace(bits=tensor.size)


class Unpacked(Ternary):
    pack = qtdsgd.Compressor.pack


class Garbling(Ternary):
    def pack(self, key, tensor):
        return super().pack(key, -tensor)


@pytest.mark.filterwarnings("ignore::qtdsgd.QtdsgdWarning")
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"node_dropout": 0.1}, "can't take --node_dropout"),
        ({"overlap": True}, "can't take --overlap"),
        ({"exact_bits": 16}, "--exact_bits=16"),
        ({"algorithm": "all_reduce", "collective": "ring"}, "--collective=ring"),
        ({"algorithm": "async_dsgd", "async_timing": "blocking"}, "no real node"),
        ({"algorithm": "q_dsgd", "compressor": "decimal"}, "know a message's length"),
        ({"compressor": Unpacked()}, "pack and unpack"),
        ({"time_budget": 1}, "can't take --time_budget"),
        ({"compressor": Cheating()}, "packs .* bits for a tensor, and is charged"),
        ({"compressor": Garbling()}, "unpack doesn't give"),
        ({"model": Normalized(), "batching": "deadline"}, "to a deadline with batch statistics"),
        ({"wait_for": 3}, "can't take --wait_for"),
        ({"byzantine": 1}, "can't take --byzantine"),
        ({"batching": "round_deadline"}, "--batching=round_deadline"),
        ({"algorithm": "ringmaster"}, "asynchronous server"),
        ({"algorithm": "streaming_diloco", "fragments": 1}, "in the background"),
        ({"compressor": "low_rank", "rank": 1, "warm_start": True}, "has a memory"),
        ({"node_devices": 2}, "--node_devices is for simulated runs"),
    ],
)
def test_what_cant_run_is_refused_before_a_process_starts(monkeypatch, settings, message):
    monkeypatch.setattr(launching, "launch", None)
    with pytest.raises(qtdsgd.QtdsgdError, match=message):
        qtdsgd.live(**{**COMMON, "algorithm": "choco", **settings})


def test_a_replay_needs_the_log_of_the_same_run(tmp_path):
    with pytest.raises(qtdsgd.QtdsgdError, match="no whole log of this run"):
        qtdsgd.run(**COMMON, algorithm="async_dsgd", replay=tmp_path)
