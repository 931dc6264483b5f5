"""The flags of every command that reads vectors from a file."""

import argparse
from typing import get_args

from jlstream.cli.flags import name_list
from jlstream.formats.options import FileFormat, FileOptions


def add_file_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `file_options` reads."""
    group = parser.add_argument_group("reading files", "Each is found from the file if left out.")
    add = group.add_argument
    add(
        "--input-format",
        choices=get_args(FileFormat),
        default="auto",
        metavar="FORMAT",
        help=f"one of {', '.join(get_args(FileFormat)[1:])}",
    )
    add("--id-field", "--id-column", metavar="NAME", help="the id's field, column or array")
    add(
        "--vector-field",
        "--dataset",
        metavar="NAME",
        help="the vector's field (a.b.0 for a nested one), column or array",
    )
    add("--payload-field", metavar="NAME", help="the payload's field, or . for all other fields")
    add(
        "--vector-columns",
        type=name_list,
        default=(),
        metavar="A,B",
        help="a table's dimensions: names, numbers from 1, FIRST:LAST, or all",
    )
    add(
        "--label-columns",
        type=name_list,
        default=(),
        metavar="A,B",
        help="columns that go to the payload, not into the vector",
    )
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--delimiter", metavar="CHAR", help="between a table's cells: a character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="of text that is not Unicode, such as cp1252")
    add("--sheet", metavar="NAME", help="of a workbook that has several")


def file_options(arguments: argparse.Namespace) -> FileOptions:
    """Return the options that the flags state."""
    return FileOptions(
        format=arguments.input_format,
        id_field=arguments.id_field,
        vector_field=arguments.vector_field,
        payload_field=arguments.payload_field,
        vector_columns=arguments.vector_columns,
        label_columns=arguments.label_columns,
        header=arguments.header,
        delimiter=arguments.delimiter,
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
    )
