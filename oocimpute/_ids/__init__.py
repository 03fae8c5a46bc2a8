"""The user's ids, and the numbers that stand for them."""

from oocimpute._ids.convert import (
    IdArray,
    as_id_array,
    as_text,
    spell_each,
    text_buffers,
    text_from_buffers,
)
from oocimpute._ids.vocabulary import Ids

__all__ = [
    "IdArray",
    "Ids",
    "as_id_array",
    "as_text",
    "spell_each",
    "text_buffers",
    "text_from_buffers",
]
