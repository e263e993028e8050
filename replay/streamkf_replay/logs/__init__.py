"""Logs as people save them.

The way from a file to its samples, which `source` drives:

    streams                         bytes, from a file or a pipe
    text                            lines
    delimited, records, workbook    a `Table` of cells; `layout` finds its header
    memory                          the same of a data frame's columns
    series, time_column             which column times which others, in seconds
    samples                         the wanted columns, as numbers

A log's form is worked out from its first lines alone. It is then read from the start, in blocks.
"""
