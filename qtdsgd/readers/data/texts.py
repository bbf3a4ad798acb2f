"""Text as windows of tokens, in which each one's label is the next."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from qtdsgd.common.errors import QtdsgdError, listing, warn
from qtdsgd.data.dataset import Data, Source
from qtdsgd.data.vocabulary import Characters, Vocabulary
from qtdsgd.readers.data import documents
from qtdsgd.readers.data.documents import Document
from qtdsgd.readers.data.reading import Reading

_HELD_OUT = 0.1


def read(path: str | Path, name: str, reading: Reading) -> Source:
    """Reads text as windows. Each node's test text is cut off first, so no token is in both."""
    if reading.test_dataset and reading.holdout:
        raise QtdsgdError("--holdout and --test_dataset both give the test text. Give one of them.")
    by_node = documents.read(path, reading, reading.node_column)
    for_tests = documents.read(reading.test_dataset, reading) if reading.test_dataset else {}
    every = [each for own in (*by_node.values(), *for_tests.values()) for each in own]
    separator = "\n" if any(each.is_row for each in every) else ""
    vocabulary = reading.vocabulary or Characters((each.text for each in every), separator)

    train = {node: _tokens(own, vocabulary) for node, own in by_node.items()}
    tests = [_tokens(own, vocabulary) for own in for_tests.values()]
    if not for_tests:
        kept = 1 - (reading.holdout or _HELD_OUT)
        for node, tokens in train.items():
            train[node], rest = np.split(tokens, [int(len(tokens) * kept)])
            tests.append(rest)
    test = np.concatenate(tests)
    if not reading.vocabulary and len(unseen := np.setdiff1d(test, np.hstack([*train.values()]))):
        shown = listing(map(repr, vocabulary.names[unseen].tolist()))
        warn(f"{name}'s test text has characters that its training text lacks: {shown}.")

    def windows(tokens: np.ndarray, owner: str, split: str) -> tuple[np.ndarray, np.ndarray]:
        assert reading.context
        if not (count := (len(tokens) - 1) // reading.context) > 0:
            raise QtdsgdError(
                f"{owner} has {len(tokens):,} {split} {vocabulary.unit}, too few for one window of "
                f"--context={reading.context}. Lower it, or use a longer text."
            )
        used = tokens[: count * reading.context + 1]
        return used[:-1].reshape(count, -1), used[1:].reshape(count, -1)

    each = [
        windows(own, f"{name}'s node {a}" if a else name, "training") for a, own in train.items()
    ]
    testing = windows(test, name, "test")
    if "" in train:
        data = Data(*each[0], *testing, name)
    else:
        xs, ys = zip(*each, strict=True)
        data = Data.by_node(xs, ys, *testing, name, [*train])
    return Source(data, vocabulary=vocabulary, has_windows=True)


def _tokens(own: Iterable[Document], vocabulary: Vocabulary) -> np.ndarray:
    parts = []
    for each in own:
        parts.append(vocabulary.encode(each.text))
        parts.append(np.array(vocabulary.separator if each.is_row else [], np.int32))
    return np.concatenate(parts)
