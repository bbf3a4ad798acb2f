"""The ways in which people save a file, and the readers that tests call."""

from qtdsgd.data.prepare import prepare
from qtdsgd.readers.data.reading import Reading
from qtdsgd.readers.data.sources import Folders, load_source

ANY_TEXT = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no last newline": lambda text: text.strip().encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
}
ANY_TABLE = ANY_TEXT | {
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "a title": lambda text: f"Exported on 3 May, café\n\n{text}".encode("cp1252"),
    "upper case": lambda text: text.upper().encode(),
    "stray spaces": lambda text: text.replace(",", " , ").encode(),
    "empty cells": lambda text: (text.replace("\n", ",,\n") + ",,,,\n").encode(),
    "quotes": lambda text: "".join(
        ",".join(f'"{cell}"' for cell in line.split(",")) + "\n" for line in text.splitlines()
    ).encode(),
}


def read(dataset, label=None, *, test=None, drop=None, categorical=None, **preparation):
    has_targets = preparation.get("squared_loss", False)
    reading = Reading(label, None, None, test, drop, categorical, has_targets)
    return prepare(load_source(dataset, Folders(), reading), **preparation)
