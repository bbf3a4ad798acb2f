"""Downloads and prepared datasets through tensorflow-datasets, without TensorFlow."""

import contextlib
import hashlib
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from PIL import Image
from tensorflow_datasets.core import constants
from tensorflow_datasets.core.download import checksums

from qtdsgd.common import limits
from qtdsgd.common.atomic import replacing
from qtdsgd.common.errors import QtdsgdError, unknown_name
from qtdsgd.common.paths import local_path
from qtdsgd.data.classes import group_of, parse_groups
from qtdsgd.data.dataset import Data
from qtdsgd.readers.data import npz, publishers
from qtdsgd.readers.data.reading import Reading

_TEST_SPLITS = ("validation", "test")


def _root(data_dir: str | Path | None) -> Path:
    return local_path(data_dir or constants.DATA_DIR, "--data_dir" if data_dir else "TFDS_DATA_DIR")


def _url_infos(name: str) -> Mapping[str, Any]:
    """TFDS's record of the publisher's addresses, sizes and checksums."""
    listing = tfds.core.tfds_path(f"url_checksums/{name}.txt")
    if not listing.exists():
        listing = tfds.core.tfds_path(f"datasets/{name}/checksums.tsv")
    infos: Mapping[str, Any] = checksums.load_url_infos(listing)
    return infos


def read_published(name: str, data_dir: str | Path | None) -> Data:
    """The publisher's files, which TFDS fetches and verifies once, or a copy that it prepared."""
    folder = _root(data_dir) / "downloads" / name
    prepared = None if folder.exists() else _prepared_folder(name, data_dir)
    # TensorFlow users have a TFRecord copy here, which only TensorFlow reads.
    if prepared and any(prepared.glob("*.array_record*")):
        return read_prepared(name, data_dir, None, None)
    return publishers.read_files(name, downloaded(name, data_dir), str(folder))


def downloaded(name: str, data_dir: str | Path | None) -> dict[str, Path]:
    infos, folder = _url_infos(name), _root(data_dir) / "downloads"
    try:
        manager = tfds.download.DownloadManager(
            download_dir=folder, url_infos=dict(infos), dataset_name=name
        )
        paths = manager.download({info.filename: url for url, info in infos.items()})
    except Exception as error:
        raise QtdsgdError(
            f"--dataset={name} could not be downloaded ({str(error).splitlines()[0]}). Check the "
            "connection, or put the publisher's files in a folder and pass --raw_dir."
        ) from error
    return {file: Path(path) for file, path in paths.items()}


def _prepared_folder(name: str, data_dir: str | Path | None) -> Path | None:
    """The newest prepared version of `name`, `name/config` or either with `:version`."""
    stem, _, version = name.partition(":")
    folder = _root(data_dir) / stem
    pattern = f"{version or '*.*.*'}/dataset_info.json"
    found = list(folder.glob(pattern)) or list(folder.glob(f"*/{pattern}"))
    versions = [path.parent for path in found if path.parent.name.replace(".", "").isdigit()]
    if len(configs := {path.parent.name for path in versions}) > 1:
        raise QtdsgdError(
            f"--dataset={name} has the configurations {', '.join(sorted(configs))}. Name one, as "
            f"{stem}/{min(configs)}."
        )
    return max(versions, key=lambda path: list(map(int, path.name.split("."))), default=None)


def read_prepared(
    name: str, data_dir: str | Path | None, classes: str | None, image_size: int | None
) -> Data:
    name = "imagenet2012" if name == "imagenet" else name
    folder = _prepared_folder(name, data_dir)
    if folder is None:
        known = ["digits", *tfds.list_builders(with_community_datasets=False)]
        if name.partition(":")[0].partition("/")[0] not in known:
            raise unknown_name("--dataset", name, known)
        raise QtdsgdError(
            f"--dataset={name} is not prepared in {_root(data_dir)}. Install the tensorflow extra, "
            f"and run: tfds build {name} --file_format=array_record --data_dir={_root(data_dir)}"
        )
    # Decoding is slow, so the arrays are kept until the prepared files change.
    stamps = [(f.name, f.stat().st_size, f.stat().st_mtime_ns) for f in folder.iterdir()]
    key = hashlib.sha256(repr((str(folder), sorted(stamps), classes, image_size)).encode())
    cache = _root(data_dir) / "qtdsgd_arrays" / f"{key.hexdigest()[:20]}.npz"
    with contextlib.suppress(QtdsgdError):
        return npz.read_npz(cache, name, Reading())

    builder = tfds.builder_from_directory(folder)
    tests = [split for split in _TEST_SPLITS if split in builder.info.splits][:1]
    arrays: dict[str, np.ndarray] = {}
    for split, suffix in zip(["train", *tests], ("train", "test"), strict=False):
        x, y = _read_split(name, builder, split, classes, image_size)
        arrays |= {f"x_{suffix}": x, f"y_{suffix}": y}
    with contextlib.suppress(QtdsgdError), replacing(cache) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]
    return npz.from_named_arrays(arrays, name)


def _read_split(
    name: str, builder: Any, split: str, classes: str | None, image_size: int | None
) -> tuple[np.ndarray, np.ndarray]:
    image_key, label_key = builder.info.supervised_keys or ("image", "label")
    features = builder.info.features
    if split not in builder.info.splits or not all(k in features for k in (image_key, label_key)):
        raise QtdsgdError(f"--dataset={name} is not a set of images and labels with a train split.")
    try:
        records = builder.as_data_source(split, decoders=_skip_decoding(features, image_key))
    except (NotImplementedError, ValueError) as error:
        raise QtdsgdError(
            f"--dataset={name} is prepared in a format that needs TensorFlow to read. Prepare it "
            f"again in another --data_dir, with: tfds build {name} --file_format=array_record "
            "--data_dir=FOLDER"
        ) from error
    promised = builder.info.splits[split].num_examples
    wanted = parse_groups(classes) if classes else None
    images, found = [], []
    count = 0
    for record in records:
        count += 1
        if wanted is None or group_of(wanted, record[label_key]) is not None:
            images.append(_decode(record[image_key], image_size))
            found.append(record[label_key])
            limits.check_unpacked_size(f"--dataset={name}", len(images) * images[0].nbytes)
            if images[-1].shape != images[0].shape:
                raise QtdsgdError(f"--dataset={name}'s images differ in size. Set --image_size.")
    if count != promised:
        raise QtdsgdError(
            f"--dataset={name} has {count:,} {split} examples, and its metadata promises "
            f"{promised:,}. Prepare it again with --file_format=array_record."
        )
    if not images:
        raise QtdsgdError(f"--classes={classes} matches no {split} example of --dataset={name}.")
    return np.stack(images), np.array(found)


def _skip_decoding(features: Any, image_key: str) -> dict[str, Any] | None:
    """Keeps images encoded, since most of ImageNet is in no class group."""
    is_image = isinstance(features[image_key], tfds.features.Image)
    return {image_key: tfds.decode.SkipDecoding()} if is_image else None


def _decode(image: bytes | np.ndarray, side: int | None) -> np.ndarray:
    if side is None and isinstance(image, np.ndarray):
        return image
    if isinstance(image, bytes):
        picture: Image.Image = Image.open(io.BytesIO(image))
    else:
        picture = Image.fromarray(np.squeeze(image))
    if side is not None:
        return np.asarray(picture.convert("RGB").resize((side, side), Image.Resampling.BILINEAR))
    return np.asarray(picture if picture.mode == "L" else picture.convert("RGB"))
