"""Published sets from their files, from a loopback server, and as TFDS prepares them."""

import functools
import gzip
import hashlib
import http.server
import io
import sys
import tarfile
import threading

import numpy as np
import pytest

from qtdsgd import QtdsgdError
from qtdsgd.data.prepare import prepare
from qtdsgd.readers.data import publishers
from qtdsgd.readers.data.reading import Reading
from qtdsgd.readers.data.sources import Folders, load_source

RNG = np.random.default_rng(0)
GREY, COLOUR = (
    RNG.integers(256, size=shape, dtype=np.uint8) for shape in [(6, 28, 28), (6, 32, 32, 3)]
)
LABELS = np.arange(6, dtype=np.uint8)


def idx(array):
    return bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.tobytes()


def write_mnist(folder, packed=True, labels=LABELS):
    folder.mkdir(exist_ok=True)
    for split, images, own in (
        ("train", np.resize(GREY, (len(labels), 28, 28)), labels),
        ("t10k", GREY[:2], labels[:2]),
    ):
        for name, array in (("images-idx3", images), ("labels-idx1", own)):
            content = gzip.compress(idx(array)) if packed else idx(array)
            (folder / f"{split}-{name}-ubyte{'.gz' * packed}").write_bytes(content)
    return folder


def write_cifar(folder):
    with tarfile.open(folder / "cifar-10-binary.tar.gz", "w:gz") as archive:
        for at, name in enumerate([*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]):
            record = bytes([at]) + COLOUR[at].transpose(2, 0, 1).tobytes()
            member = tarfile.TarInfo(f"cifar-10-batches-bin/{name}.bin")
            member.size = len(record)
            archive.addfile(member, io.BytesIO(record))
    return folder / "cifar-10-binary.tar.gz"


def load(name, **folders):
    return load_source(name, Folders(**folders)).data


@pytest.mark.parametrize("packed", [True, False])
def test_mnist_from_archives_or_unpacked_files(tmp_path, packed):
    data = load("mnist", raw_dir=write_mnist(tmp_path, packed))
    assert (data.x == GREY).all() and (data.y == LABELS).all() and len(data.x_test) == 2


@pytest.mark.parametrize("packed", [True, False])
def test_cifar10_from_its_archive_or_unpacked_files(tmp_path, packed):
    file = write_cifar(tmp_path)
    if not packed:
        with tarfile.open(file) as archive:
            archive.extractall(tmp_path, filter="data")
        file.unlink()
    data = load("cifar10", raw_dir=tmp_path)
    assert (data.x == COLOUR[:5]).all() and data.y_test.tolist() == [5]


@pytest.mark.parametrize(
    ("packed", "damage", "message"),
    [
        (True, lambda file: file.unlink(), "has no train-images"),
        (True, lambda file: file.write_bytes(file.read_bytes()[:-50]), "cut off"),
        (False, lambda file: file.write_bytes(file.read_bytes()[:-50]), "cut off"),
        (False, lambda file: file.write_bytes(idx(LABELS)), "not an IDX file of images"),
    ],
)
def test_a_missing_cut_off_or_wrong_file_is_named(tmp_path, packed, damage, message):
    damage(next(write_mnist(tmp_path, packed).glob("train-images*")))
    with pytest.raises(QtdsgdError, match=message):
        load("mnist", raw_dir=tmp_path)


def test_a_cut_off_cifar_archive_is_named(tmp_path):
    file = write_cifar(tmp_path)
    file.write_bytes(file.read_bytes()[:9000])
    with pytest.raises(QtdsgdError, match="cut off"):
        load("cifar10", raw_dir=tmp_path)


def test_mnist_is_not_served_as_fashion_mnist(tmp_path):
    write_mnist(tmp_path, labels=np.array([5, 0, 4, 1, 9, 2, 1, 3], np.uint8))
    with pytest.raises(QtdsgdError, match="holds mnist, not fashion_mnist"):
        load("fashion_mnist", raw_dir=tmp_path)


def test_the_real_files(real_data):
    mnist = load("mnist", raw_dir=real_data / "mnist")
    assert mnist.x.shape == (60_000, 28, 28) and mnist.y_test[:5].tolist() == [7, 2, 1, 0, 4]
    raw = (real_data / "cifar10_test_batch_first100.bin").read_bytes()
    images, labels = publishers.read_cifar_batch("batch", raw)
    assert labels[:5].tolist() == [3, 8, 8, 0, 6]
    pair = load(str(real_data / "cifar10_airplane_automobile.npz"))
    assert (pair.x_test == images[3]).all(axis=(1, 2, 3)).any()


@pytest.fixture
def publisher(tmp_path, monkeypatch):
    """A loopback server in place of the publisher. It returns the paths that were asked for."""
    from tensorflow_datasets.core.download.checksums import UrlInfo

    from qtdsgd.readers.data import tfds_store

    served, asked = write_mnist(tmp_path / "served"), []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    server = http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=served)
    )
    infos = {
        f"http://127.0.0.1:{server.server_port}/{file.name}": UrlInfo(
            file.stat().st_size, hashlib.sha256(file.read_bytes()).hexdigest(), file.name
        )
        for file in served.iterdir()
    }
    monkeypatch.setattr(tfds_store.checksums, "load_url_infos", lambda listing: infos)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield asked
    server.shutdown()
    server.server_close()


@pytest.mark.quick
def test_tfds_downloads_once(tmp_path, publisher):
    for _ in range(2):
        assert (load("mnist", data_dir=tmp_path / "tfds").x == GREY).all()
        assert len(publisher) == 4


def test_a_tfrecord_copy_does_not_block_the_download(tmp_path, publisher):
    (copy := tmp_path / "tfds/mnist/3.0.1").mkdir(parents=True)
    (copy / "dataset_info.json").write_text('{"fileFormat": "tfrecord", "name": "mnist"}')
    (copy / "mnist-train.tfrecord-00000-of-00001").touch()
    assert (load("mnist", data_dir=tmp_path / "tfds").x == GREY).all()


def test_a_broken_tfds_is_named_with_the_way_round(monkeypatch):
    monkeypatch.delattr("qtdsgd.readers.data.tfds_store", raising=False)
    monkeypatch.delitem(sys.modules, "qtdsgd.readers.data.tfds_store", raising=False)
    monkeypatch.setitem(sys.modules, "tensorflow_datasets", None)
    with pytest.raises(QtdsgdError, match=r"tensorflow-datasets, which can't be .*--raw_dir"):
        load("mnist")


def test_tfds_lists_the_files_that_the_readers_need():
    from qtdsgd.readers.data import tfds_store

    def listed(name):
        return {info.filename for info in tfds_store._url_infos(name).values()}

    assert listed("mnist") == listed("fashion_mnist") == {f"{f}.gz" for f in publishers._IDX_FILES}
    assert listed("cifar10") == {"cifar-10-binary.tar.gz"}


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """Encoded images of several sizes, in the layout that `tfds build` leaves."""
    import tensorflow_datasets as tfds
    from PIL import Image

    class Shades(tfds.core.GeneratorBasedBuilder, skip_registration=True):
        VERSION = tfds.core.Version("1.0.0")

        def _info(self):
            features = {
                "image": tfds.features.Image(),
                "label": tfds.features.ClassLabel(num_classes=4),
            }
            return tfds.core.DatasetInfo(
                builder=self, features=tfds.features.FeaturesDict(features)
            )

        def _split_generators(self, manager):
            return {"train": self._generate_examples(12), "validation": self._generate_examples(4)}

        def _generate_examples(self, count):
            for at in range(count):
                file = io.BytesIO()
                Image.new("RGB", (5 + at, 7), (50 * (at % 4),) * 3).save(file, "png")
                yield at, {"image": file.getvalue(), "label": at % 4}

    folder = tmp_path_factory.mktemp("prepared")
    builder = Shades(data_dir=folder, file_format="array_record")
    builder.download_and_prepare(
        download_config=tfds.download.DownloadConfig(try_download_gcs=False)
    )
    return Folders(data_dir=folder)


@pytest.mark.quick
def test_a_prepared_set_works_by_name_with_class_groups(prepared):
    for _ in ("decoded", "from the cache"):
        source = load_source("shades", prepared, Reading(classes="0-1/3", image_size=4))
        assert source.data.x.shape == (9, 4, 4, 3) and len(source.data.x_test) == 3
        assert (source.data.x[:, 0, 0, 0] == 50 * source.data.y).all()
    assert np.bincount(prepare(source, classes="0-1/3").data.y).tolist() == [6, 3]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("shades", "--image_size"),
        ("imagenet", "tfds build imagenet2012"),
        ("minst", "mean 'mnist'"),
    ],
)
def test_a_set_that_cannot_be_used_says_why(prepared, name, message):
    with pytest.raises(QtdsgdError, match=message):
        load_source(name, prepared)
