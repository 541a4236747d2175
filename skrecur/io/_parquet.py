"""Parquet files, with the categories that their writers declared."""

import base64
import io
from typing import Any

import pandas as pd

from skrecur._utils.extras import require
from skrecur.io._formats import reading
from skrecur.io._limits import check_bytes, check_shape


def parquet_table(data: bytes) -> pd.DataFrame:
    """The table, with a named index as columns."""
    parquet, arrow = require("pyarrow.parquet", "files"), require("pyarrow", "files")
    with reading("Parquet"):
        facts = parquet.read_metadata(io.BytesIO(data))
        unpacked = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
    check_shape(facts.num_rows, facts.num_columns)
    check_bytes(unpacked, unpacked=True)
    with reading("Parquet"):
        # Reading text as a dictionary keeps a long, much repeated value from filling the memory.
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=facts.schema.names)
        table = file.read().to_pandas(integer_object_nulls=True)
        table = table.reset_index(drop=not any(table.index.names))
        written = (facts.metadata or {}).get(b"ARROW:schema")
        fields = (
            arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(written))) if written else []
        )
        declared = {field.name: field for field in fields if arrow.types.is_dictionary(field.type)}
        for name in table.columns:
            if name in declared:
                table[name] = _in_declared_order(table[name].astype("category"), declared[name])
            elif table[name].dtype == "category":
                table[name] = table[name].astype(object)
        return table


def _in_declared_order(values: pd.Series, field: Any) -> pd.Series:
    """Polars stores an Enum's order beside the data, as each label's length, ";" and the label."""
    rest = next(
        (v for k, v in (field.metadata or {}).items() if k.startswith(b"_PL_ENUM_VALUES")), b""
    )
    labels = []
    while rest:
        size, _, rest = rest.partition(b";")
        labels.append(rest[: int(size)].decode())
        rest = rest[int(size) :]
    complete = set(labels) >= set(values.cat.categories)
    return values.cat.set_categories(labels) if labels and complete else values
