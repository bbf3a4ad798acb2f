"""The units in a header or a column, as factors to bits a second, seconds and samples a second."""

import re
import unicodedata

_PREFIXES = {
    "": 1.0,
    "k": 1e3,
    "m": 1e6,
    "g": 1e9,
    "t": 1e12,
    "ki": 2**10,
    "mi": 2**20,
    "gi": 2**30,
}
_RATE = re.compile(
    r"(?i)([kmgt]i?|)[ _]?(b|bits?|bytes?)(?:ps|(?:/|[ _]per[ _]|_)s(?:ec(?:ond)?)?)"
)
_SECONDS = {
    name: seconds
    for seconds, names in {
        1.0: "s sec secs second seconds",
        1e-3: "ms msec millisecond milliseconds",
        1e-6: "us µs μs usec microsecond microseconds",
        1e-9: "ns nanosecond nanoseconds",
        60.0: "min minute minutes",
        3600.0: "h hr hour hours",
    }.items()
    for name in names.split()
}
_PER = re.compile(r"(?:.*?[ _])??(k[ _]?)?([a-z1]*)[ _]?(?:/|(?<![a-z])per[ _]) ?([a-zµμ]+)")
_SAMPLES = re.compile(r"1?|(sample|grad|gradient|image|img|example|item|row|record)s?")
_BRACKETED = re.compile(r"(.*?) *[(\[] *([^()\[\]]*?) *[)\]]")
# Units that nothing here converts. They still show that a row holds units.
_OF_CHIPS = ("mhz", "ghz", "flops", "gflops", "tflops")
_OTHERS = ("km", "m", "mi", "miles", "%", "hz", *_OF_CHIPS)


def bits_a_second(unit: str) -> float | None:
    """Reads Mbps, Gbit/s, MB/s and the like. In MB/S, the case doesn't tell bits from bytes."""
    if not (rate := _RATE.fullmatch(unit)) or unit.endswith("B/S"):
        return None
    is_bytes = rate[2].lower().startswith("byte") or (rate[2] == "B" and not unit.isupper())
    return _PREFIXES.get(rate[1].lower(), 2**40) * (8 if is_bytes else 1)


def seconds(unit: str) -> float | None:
    return _SECONDS.get(unit.lower())


def samples_a_second(unit: str) -> float | None:
    """Reads 1/s, images per minute and the like. Steps and tokens are no samples."""
    rate = _PER.fullmatch(unit.lower().replace("hz", "1/s"))
    if not (rate and _SAMPLES.fullmatch(rate[2]) and rate[3] in _SECONDS):
        return None
    return (1e3 if rate[1] else 1) / _SECONDS[rate[3]]


def is_unit(text: str) -> bool:
    per = _PER.fullmatch(text.lower())
    is_a_rate = _RATE.fullmatch(text) or (per and per[3] in _SECONDS)
    return bool(is_a_rate or seconds(text) or text.lower() in _OTHERS)


def units_in(text: str) -> list[str]:
    """Finds what may be units in a title or a comment. After a number, one is only that's."""
    words = re.findall(r"(?<![\w/])(\d[\d.]* ?)?([^\W\d]{2,}(?:(?:/| per )[^\W\d]+)?)", text)
    return [word for number, word in words if not number and is_unit(word) and word != "us"]


def name_and_unit(header: str) -> tuple[str, str]:
    """Parts "Latency (ms)", "latency_ms" or "ms". Anything in brackets is taken as a unit."""
    if bracketed := _BRACKETED.fullmatch(header := unicodedata.normalize("NFKC", header).strip()):
        return bracketed[1], bracketed[2]
    for mark in re.finditer(r"^|(?i:[ _]in)?[ _]| ?[/,] ?|(?<=[a-z])(?=[A-Z])", header):
        unit = header[mark.end() :]
        # In samples_per_sec, the seconds are only a part of the unit.
        is_a_time = seconds(unit) and not header[: mark.start()].lower().endswith("per")
        is_a_time = is_a_time and not ("/" in mark[0] and samples_a_second(header))
        if _RATE.fullmatch(unit) or is_a_time or unit.lower() in _OF_CHIPS:
            return header[: mark.start()], unit
    return header, ""
