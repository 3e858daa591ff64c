"""Encodes labels, groups and conditions of any type as numbers."""

from __future__ import annotations

import dataclasses
import itertools
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.checks import OptionError
from .._common.tensors import as_float, as_tensor, float64_device, hash_integers
from .batches import Key, beside_samples
from .cells import kind_of, readable, respelled, spellings_of
from .schema import Schema
from .tables import Frame, TextCodes

_WHOLE = re.compile(r"0|[1-9][0-9]{0,6}")  # A text that matches is the same label as the integer it spells.
_EXACT = 2**24  # float32 holds every integer up to here.
_NEGATIVE = 1000  # This many codes just below `_EXACT` stand for negative labels, such as −1 for "none".


def label_codes(found: Conditions, name: str, texts: TextCodes, schema: Schema) -> Tensor:
    """Returns one float32 code per sample. An integer label is its own code, and other labels get negative codes."""
    spellings = [] if name == "real" else schema.label_spellings
    found = _label_array(found, schema.label_columns) if isinstance(found, Frame) else found
    has_texts = isinstance(found, np.ndarray) and found.dtype.kind in "OUT"
    if found.ndim == 1 and (has_texts or not all(map(_WHOLE.fullmatch, spellings))):
        cells = found if isinstance(found, np.ndarray) else found.detach().cpu().double().numpy()
        found = respelled(cells, spellings)
    if isinstance(found, np.ndarray) and found.dtype.kind not in "biuf":
        return _text_codes([texts.decoded(cell) for cell in found.reshape(len(found)).tolist()], texts)
    labels = as_tensor(f"the labels of {name}", found).reshape(len(found), -1)
    return (_whole(labels[:, 0], name) % _EXACT).float() if labels.shape[1] == 1 else _row_codes(labels, name)


def _label_array(frame: Frame, real_names: list[str] | None) -> np.ndarray:
    if real_names is None or len(real_names) < 2 or not set(frame.names) <= set(real_names):
        return np.asarray(frame.native)
    # `get_dummies` has no column for a class that does not occur.
    return np.stack([frame.column(name) if name in frame else np.zeros(len(frame)) for name in real_names], 1)


def _text_codes(cells: list[Any], texts: TextCodes) -> Tensor:
    def code(cell: Any, checksum: float) -> float:
        whole = isinstance(cell, int) or (isinstance(cell, str) and _WHOLE.fullmatch(cell))
        return int(cell) % _EXACT if whole else -1 - checksum % _EXACT

    return torch.tensor(list(map(code, cells, texts.codes(cells))), dtype=torch.float32, device="cpu")


def _whole(labels: Tensor, name: str) -> Tensor:
    if labels.is_floating_point() and not (labels == labels.round()).all():
        if labels.isnan().any():
            raise ValueError(
                f"some labels of {name} are blank or NaN. Drop those samples, or give them a class of their own."
            )
        raise OptionError(
            f"the labels of {name} are not whole numbers, texts or one-hot rows.",
            "If they are a condition of another kind, such as a number, pass {condition} in place of {labels}.",
        )
    return labels.long()


def _row_codes(labels: Tensor, name: str) -> Tensor:
    """A one-hot row gets its position. Any other row, such as one of several attributes, is a class of its own."""
    # Only the entries that are not zero are converted, since one-hot rows may have thousands of columns.
    rows, columns = labels.nonzero(as_tuple=True)
    entries = _whole(labels[rows, columns], name)

    def row_sums(terms: Tensor) -> Tensor:
        return terms.new_zeros(len(labels)).index_add_(0, rows, terms)

    hashes = row_sums(entries * ((columns + 1) ** 3 * 2654435761 % 16777213))
    is_one_hot = (row_sums(torch.ones_like(entries)) == 1) & (row_sums(entries) == 1)
    return torch.where(is_one_hot, row_sums(columns), -1 - hashes % _EXACT).float()


def label_names(codes: list[float], texts: TextCodes) -> list[str]:
    known = {-1 - code % _EXACT: text for code, text in reversed(texts.seen.items())}

    def name(code: int) -> str:
        if code < 0:
            return known.get(code, f"#{-code:x}")
        return str(code if code < _EXACT - _NEGATIVE else code - _EXACT)

    return [name(int(code)) for code in codes]


def groups_in(batch: Any, key: Key, name: str) -> Tensor:
    """Returns an int64 group code per row, on the CPU. Rows with a blank form one group, which is the safe choice."""
    found = beside_samples(batch, key, "groups", name)
    cells = (found.cpu().numpy() if isinstance(found, Tensor) else np.asarray(found)).reshape(len(found), -1)
    codes = torch.zeros(len(cells), dtype=torch.int64, device="cpu")
    for column in cells.T:  # Cells are hashed as text, so 7, 7.0 and "7" are the same group in every batch.
        codes = hash_integers(codes) + torch.from_numpy(TextCodes().codes(column)).long()
    return codes


Conditions = Tensor | np.ndarray | Frame  # The conditions of a batch, as the user gave them.
_BITS = 16  # A text is encoded as this many bits of its checksum, enough to tell a few dozen categories apart.


def with_condition(schema: Schema, condition: Conditions) -> Schema:
    """The schema with the columns and the width of these real conditions."""
    if not _is_numeric(condition):
        names = condition.names if isinstance(condition, Frame) else None
        schema = dataclasses.replace(schema, condition_columns=names)
        columns = _columns(condition, schema)
        kinds = list(map(kind_of, columns))
        spellings = [
            spellings_of(cells) if kind == "category" else [] for cells, kind in zip(columns, kinds, strict=True)
        ]
        schema = dataclasses.replace(schema, condition_kinds=kinds, condition_spellings=spellings)
    return dataclasses.replace(schema, condition_width=_condition_values(condition[:1], schema, "real").shape[1])


def encode_condition(condition: Conditions, schema: Schema, side: str) -> Tensor:
    """Returns the conditions as a float64 tensor of shape (rows, width)."""
    values = _condition_values(condition, schema, side)
    if values.shape[1] != schema.condition_width:
        raise ValueError(
            f"a condition in {side} makes {values.shape[1]} numbers, but the first real one made "
            f"{schema.condition_width}. Give all conditions one shape and type."
        )
    return values


def _is_numeric(condition: Conditions) -> bool:
    return isinstance(condition, Tensor) or (isinstance(condition, np.ndarray) and condition.dtype.kind in "biuf")


def _columns(condition: Conditions, schema: Schema) -> list[np.ndarray]:
    """Returns the columns in the order of encoding, which for a real frame is that of their names.

    A frame is matched with a real frame by name. Anything else is matched by position.
    """
    names = schema.condition_columns
    if isinstance(condition, Frame):
        names = condition.names if names == [] else names
        own = names if names is not None and all(name in condition for name in names) else condition.names
        columns = [condition.column(name) for name in own]
    else:
        array = as_float(condition.detach()).cpu().numpy() if isinstance(condition, Tensor) else condition
        columns = list(array.reshape(len(array), -1).T)
    if names is None or len(names) != len(columns):
        return columns
    return [columns[i] for i in sorted(range(len(names)), key=names.__getitem__)]


def _condition_values(condition: Conditions, schema: Schema, side: str) -> Tensor:
    if _is_numeric(condition) and (schema.condition_kinds is None or schema.condition_columns == []):
        values = as_tensor(f"the condition of {side}", condition)
        return values.reshape(len(values), -1).to(float64_device(values.device)).double()
    columns = _columns(condition, schema)
    kinds = schema.condition_kinds or ["number"] * len(columns)
    if len(columns) != len(kinds):
        raise ValueError(f"a condition in {side} has other columns than the real ones. Give both the same.")
    parts = []
    for cells, kind, spellings in itertools.zip_longest(columns, kinds, schema.condition_spellings):
        if kind == "category":
            codes = TextCodes().codes(cells if side == "real" else respelled(cells, spellings))
            parts.append(codes.astype(np.int64)[:, None] >> np.arange(_BITS) & 1)
            continue
        numbers, unreadable = readable(cells, kind)
        if unreadable.any():  # The user has chosen the condition, so this is no fault of the generator.
            raise ValueError(
                f"a condition in {side} holds {cells[unreadable][0]!r}, where the first real ones hold {kind}s. "
                "Give all conditions one type."
            )
        parts.append(numbers[:, None])
    return torch.from_numpy(np.concatenate(parts, 1, dtype=np.float64))
