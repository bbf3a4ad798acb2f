"""A pretrained model's own tokenizer."""

import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qtdsgd.data.vocabulary import Vocabulary
from qtdsgd.readers.pretrained.files import FOR_TEXT, ModelFiles, library


class Tokenizer(Vocabulary):
    unit = "tokens"

    def __init__(self, files: ModelFiles, config: Mapping[str, Any], tokens: int) -> None:
        self.folder, self._files, self._tokens = files.folder_with(FOR_TEXT), files, tokens
        if not (file := self.folder / "tokenizer.json").exists():
            raise files.problem(
                "has no tokenizer.json. Save its tokenizer there too, with transformers' "
                "AutoTokenizer and save_pretrained."
            )
        # A saved limit would cut each text short.
        whole = files.json_of(file) | {"truncation": None, "padding": None}
        read = library("tokenizers").Tokenizer.from_str
        try:
            own = read(json.dumps(whole))
            self._own = own.compile() if hasattr(own, "compile") else own  # From tokenizers 1.0.
        except Exception as error:  # It raises nothing more specific.
            raise files.unreadable(file, error) from error
        ends = np.ravel([] if (end := config.get("eos_token_id")) is None else end).tolist()
        self.separator = [each for each in ends if each < tokens][:1] or self.encode("\n").tolist()

    @functools.cached_property
    def names(self) -> np.ndarray:  # type: ignore[override]
        return np.array([self.decode([token]) for token in range(self._tokens)])

    def encode(self, text: str) -> np.ndarray:
        tokens = np.array(self._own.encode(text).ids, np.int32)
        if tokens.max(initial=0) >= self._tokens:
            raise self._files.problem(
                f"has {self._tokens:,} tokens, and its tokenizer gives the token {tokens.max():,}. "
                "Use the model's own tokenizer.json."
            )
        return tokens

    def decode(self, tokens: Sequence[int]) -> str:
        return str(self._own.decode([*tokens], skip_special_tokens=False))
