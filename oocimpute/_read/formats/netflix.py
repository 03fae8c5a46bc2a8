"""The Netflix Prize layout: a `movie:` line, then a line for each user who rated that movie."""

import re
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import text_array, text_lengths, to_arrow, to_mask
from oocimpute._base.errors import DataError
from oocimpute._base.threads import in_order
from oocimpute._read.batches.cells import IdArray, narrow_ids, not_a_number, parse_numbers
from oocimpute._read.batches.fields import Fields, with_extras
from oocimpute._read.batches.sieve import Sieve, select
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.detect.dialect import commonest
from oocimpute._read.text.chunks import Text
from oocimpute._read.text.quotes import Piece, whole_records
from oocimpute._read.text.records import Records

_FIRST_LINE = re.compile(rb'(?:\s|#.*+)*+"?[0-9]++:"?[,; \t]*+\n')
_USER_LINE = re.compile(rb"(?m)^[^:#\n]*?[0-9][^:\n]*+$")
_SAMPLE_BYTES = 4096
_UNDATED = Fields((), ["the user", "the movie", "the rating"])
_DATED = Fields((), [*_UNDATED.titles, "the date"], ("time",), has_instants=True)


class _Block(NamedTuple):
    """A parsed piece. Its first lines belong to the last movie of the piece before it."""

    sieve: Sieve
    users: IdArray
    movies: pa.Array  # Those named in the piece; empty text for a name that is unreadable.
    movie_of_line: np.ndarray  # 0 for the movie from before, then counting through `movies`.
    values: np.ndarray | None
    dates: pa.Array | None


def is_netflix(sample: bytes) -> bool:
    return _FIRST_LINE.match(sample) is not None


def read_netflix(text: Text, source: Source) -> Iterator[Part]:
    source.report.format = "Netflix Prize layout"
    source.report.columns = "row = user, col = movie" + ("" if source.pairs else ", value = rating")
    lines = _USER_LINE.findall(text.sample[:_SAMPLE_BYTES])
    marks = (mark for mark in ",;\t" if lines and mark.encode() in lines[0])
    delimiter = source.options.delimiter or next(marks, ",")
    split = [line.rstrip(b",; \t").split(delimiter.encode()) for line in lines]
    width = commonest(map(len, split)) or (1 if source.pairs else 3)
    if not source.pairs and (width == 1 or (width == 2 and b"-" in split[0][-1][1:])):
        raise DataError(
            f"{text.name} lists users without ratings, like the Netflix probe and qualifying "
            "files; it can be the pairs for `predict`"
        )
    options = source.options
    if options.weight is not None or options.events or options.time not in (None, "date", "2", 2):
        problem = (
            f"{text.name} has the Netflix layout, whose lines hold a user, a rating and a date"
        )
        raise DataError(problem, "it takes $time, but no $weight or $events", time="date")
    fields = _DATED if "time" in source.extras and width > 2 else _UNDATED
    current = text_array([""])
    parse = partial(_parse_piece, source, text.name, delimiter, width, fields is _DATED)
    for block in in_order(parse, whole_records(text.chunks(), delimiter)):
        movies = pa.concat_arrays([current, block.movies])
        current = movies[-1:]
        named = text_lengths(movies) > 0
        block.sieve.reject(~named[block.movie_of_line], lambda _: "no 'movie:' line goes before it")
        ids = narrow_ids(pc.if_else(to_arrow(named), movies, text_array(["0"])[0]))
        movie_ids, dates = select(ids, block.movie_of_line), [block.dates] * len(fields.extras)
        yield with_extras(block.users, movie_ids, block.values, dates, fields, block.sieve)


def _parse_piece(
    source: Source, name: str, delimiter: str, width: int, is_dated: bool, piece: Piece
) -> _Block:
    records = Records(piece, delimiter)
    sieve = Sieve(source, len(records), lambda at: f"{name}, line {records.line(at)}")
    users = records.column(0)
    sieve.ignore(records.marked()[0])
    if (text_lengths(users) == 0).any():
        sieve.ignore(records.used == 0)
    misshapen = records.counts != width
    if (records.counts > width).any():
        misshapen &= (records.counts < width) | (records.used > width)
    headings = to_mask(pc.ends_with(users, ":")) & sieve.alive
    # What follows a damaged heading must not go to the movie before it.
    damaged = sieve.alive & ~headings & misshapen & (records.counts == 1)
    movies = select(users, headings | damaged)
    movies = pc.replace_substring_regex(movies, r"(?s)^(?:([0-9]{1,100}):|.*)$", r"\1")
    unreadable = np.zeros(len(records), bool)
    unreadable[headings | damaged] = text_lengths(movies) == 0
    sieve.reject(unreadable, lambda _: "this is neither a 'movie:' line nor a whole entry")
    sieve.pass_over(headings)
    sieve.reject(misshapen, lambda at: records.wrong_length(at, width))
    sieve.check_ids(users, "the user")
    values = None
    if not source.pairs:
        ratings = records.column(1)
        values, unparsed = parse_numbers(ratings, source.options.missing, None, delimiter)
        sieve.reject(unparsed, lambda at: not_a_number(ratings[at].as_py()), "the rating")
        values = sieve.check_values(values, "the rating")
    dates = records.column(2) if is_dated else None
    return _Block(sieve, users, movies, np.cumsum(headings | damaged), values, dates)
