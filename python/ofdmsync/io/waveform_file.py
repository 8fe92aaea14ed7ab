"""Waveforms from YAML files."""

import contextlib
import os
import re
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ..dsp import checks
from ..dsp.choices import PRESETS
from ..dsp.signals import gr_ofdm
from ..dsp.signals.waveform import Waveform
from .errors import InputError
from .files import replacing
from .text import mapping_keys, parse_yaml, read_text

MAX_BYTES = 1 << 20
MAX_DEPTH = 3
_FIELDS = [item.name for item in fields(Waveform) if item.name != "standard"]
_KEYS = ["version", "preset", "ofdm_tx", *_FIELDS]
_LISTS = ("carriers", "training", "first_training", "pilot_carriers", "pilot_symbols", "pilot_polarity")
_ROWS = ("occupied_carriers", "pilot_carriers", "pilot_symbols")  # of `ofdm_tx`: a list a symbol
_RANGE = re.compile(r"\s*([-+]?\d{1,5})\s*\.\.\s*([-+]?\d{1,5})\s*")


def find_waveform(waveform: Waveform | str | os.PathLike) -> Waveform:
    """Accept a Waveform, a preset's name, or a waveform file."""
    if isinstance(waveform, Waveform):
        return waveform
    if isinstance(waveform, str | os.PathLike) and waveform not in PRESETS:
        path = Path(waveform)
        if path.is_file() or path.suffix.lower() in (".yaml", ".yml"):
            return load_waveform(path)
    checks.choice("waveform", waveform, [*PRESETS, "a .yaml file"])
    return Waveform.preset(str(waveform))


def load_waveform(path: str | os.PathLike) -> Waveform:
    """Read a waveform file: a mapping of `Waveform`'s arguments, which may start from a `preset`."""
    try:
        with open(path, "rb") as stream:
            text = read_text(stream, str(path), MAX_BYTES)
    except OSError as error:
        raise InputError(f"cannot read the waveform file {path}: {error.strerror}") from None
    try:
        return from_document(_parse(text.replace("\xa0", " ")), Path(path).stem)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(
            f"{path}{where}: not valid YAML ({problem}). Write `key: value` lines, indent with spaces, "
            "and put # before a title"
        ) from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str) -> dict[str, Any]:
    """Load the mapping, and refuse keys that it may not have. The arguments of `ofdm_tx` lie a level deeper."""
    document = parse_yaml(text, MAX_DEPTH + ("ofdm_tx" in text))
    if not isinstance(document, dict):
        raise ValueError("expected `key: value` lines, such as `fft_len: 64`")
    for parent, keys in mapping_keys(text):
        known = {"": _KEYS, "ofdm_tx": gr_ofdm.ARGUMENTS}.get(parent)
        for key, line in keys:
            if known and key not in known:
                raise ValueError(f"line {line}: unknown key {key!r}: {checks.suggestion(key, known)}")
    return document


def _scalar(value: Any) -> Any:
    """Read a number or a truth value. YAML 1.1's own rules would take 016 for 14 and 1e3 for a word."""
    if not isinstance(value, str):
        return value
    word = value.strip().lower().replace("−", "-")
    if word in ("true", "yes", "on", "false", "no", "off"):
        return word in ("true", "yes", "on")
    for convert in (int, float, lambda text: complex(re.sub(r"i\b", "j", text.replace(" ", "")))):
        with contextlib.suppress(ValueError):
            return convert(word)
    return value


def _list(key: str, items: Any) -> list[Any]:
    values: list[Any] = []
    for item in items if isinstance(items, list) else [items]:
        span = _RANGE.fullmatch(item) if isinstance(item, str) and key.endswith("carriers") else None
        if span:
            values += range(int(span[1]), int(span[2]) + 1)
        elif isinstance(item, list) and len(item) == 2 and not key.endswith("carriers"):
            values.append(complex(*(checks.number(key, _scalar(part)) for part in item)))
        elif type(_scalar(item)) in (int, float, complex):
            values.append(_scalar(item))
        else:
            raise ValueError(f"{key} holds {str(item)[:40]!r}, which is not a number")
        if len(values) > 8192:
            raise ValueError(f"{key} lists more than 8192 values")
    return values


def _ofdm_tx(given: Any) -> Waveform:
    if given and not isinstance(given, dict):
        raise ValueError("ofdm_tx holds that block's arguments, as indented `key: value` lines")
    arguments: dict[str, Any] = {}
    for key, value in (given or {}).items():
        if key in _ROWS:
            is_nested = isinstance(value, list) and value and isinstance(value[0], list)
            arguments[key] = [_list(key, row) for row in (value if is_nested else [value])]
        else:
            arguments[key] = _list(key, value) if key.startswith("sync_word") else _scalar(value)
    return Waveform.from_ofdm_tx(**arguments)


def from_document(document: dict[str, Any], name: str) -> Waveform:
    """Build a waveform from the mapping of a file, or from what `to_document` gave."""
    document = dict(document)
    if _scalar(document.pop("version", "1")) != 1:
        raise ValueError("this release reads version 1 of the waveform format: upgrade gr-ofdmsync")
    base = Waveform.preset(document.pop("preset")) if "preset" in document else None
    if "ofdm_tx" in document:
        base = _ofdm_tx(document.pop("ofdm_tx"))
    arguments: dict[str, Any] = {"name": str(document.pop("name", name))}
    for key, value in document.items():
        arguments[checks.choice("key", key, _KEYS)] = _list(key, value) if key in _LISTS else _scalar(value)
    if isinstance(arguments.get("modulation"), str):
        arguments["modulation"] = arguments["modulation"].lower().replace("-", "").strip()
    if base is not None:
        return replace(base, **arguments)
    missing = [key for key in ("fft_len", "cp_len", "carriers") if key not in arguments]
    if missing:
        raise ValueError(f"add {' and '.join(missing)}, or start from a preset")
    return Waveform(**arguments)


def _written(value: Any) -> Any:
    if isinstance(value, np.ndarray | tuple | list):
        return [_written(item) for item in (value.tolist() if isinstance(value, np.ndarray) else value)]
    return (repr(value).strip("()") if value.imag else value.real) if isinstance(value, complex) else value


def to_document(waveform: Waveform) -> dict[str, Any]:
    """Return a whole waveform as a mapping that suits JSON and a waveform file."""
    values = {key: getattr(waveform, key) for key in _FIELDS if getattr(waveform, key) is not None}
    if waveform.payload_amplitude == 1:  # which earlier releases can then read
        del values["payload_amplitude"]
    if isinstance(waveform.standard, gr_ofdm.OfdmTx):
        arguments = {key: _written(value) for key, value in waveform.standard.arguments().items()}
        values = {"ofdm_tx": arguments} | {key: values[key] for key in ("name", "payload_symbols", "modulation")}
    return {"version": 1} | {key: _written(value) for key, value in values.items()}


def save_waveform(waveform: Waveform, path: Path, comment: str) -> None:
    text = yaml.safe_dump(to_document(waveform), sort_keys=False, default_flow_style=None, width=116)
    with replacing(path) as scratch:
        scratch.write_text("".join(f"# {line}\n" for line in comment.splitlines()) + text, "utf-8")
