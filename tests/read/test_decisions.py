"""The two decisions of detection, each against a table of cases. " / " is a line end."""

import io

import pytest

from oocimpute import DataError
from oocimpute._read import ReadOptions, Source
from oocimpute._read.detect.columns import decide
from oocimpute._read.detect.dialect import sample_lines
from oocimpute._read.detect.field_evidence import gather
from oocimpute._read.detect.table_head import find_head
from oocimpute._read.text.chunks import Text
from oocimpute._read.text.streams import Stream

# The header, the lines, the settings, and the positions of the roles or a part of the refusal.
FIELDS = [
    ("rating,item,user", "5,a,1", {}, [2, 1, 0]),
    ("rating,item,user", "5,a,1", {"row": "item", "col": "user"}, [1, 2, 0]),
    ("", "1,2,5 / 1,3,4", {}, [0, 1, 2]),
    ("who,what,much", "a,x,5 / a,y,4", {}, [0, 1, 2]),
    ("student_id,grade,course_id", "1,5,7 / 1,4,8", {}, [0, 2, 1]),
    ("date,station,value", "2020-01-01,a,5 / 2020-01-01,b,4", {}, [0, 1, 2]),
    ("user,thing,rating,date", "1,a,5,2020-01-01 / 1,b,4,2020-01-02", {}, [0, 1, 2]),
    ("user,comment,thing,rating", "1,good,a,5", {}, [0, 2, 3]),
    ("id,a,b,c", "1,7,8,5 / 2,7,9,4", {"format": "triples"}, [1, 2, 3]),
    ("customer,price,sku,qty", "1,9.5,a,2", {"bare_pairs": True}, [0, 2, 3]),
    ("customer,price,sku", "1,9.5,a", {"bare_pairs": True}, [0, 2]),
    ("user,item,rating", "1,a,5", {"pairs": True}, [0, 1]),
    ("item,rating", "a,5", {"folders": {"day": "3", "userId": "1"}}, [3, 0, 1]),
    ("", "1,a,5 / 1,b,4", {"folders": {"userId": "1"}}, [0, 1, 2]),
    ("user,item,item,rating", "1,a,b,5", {}, "several columns named 'item'"),
    ("user,item,a,b", "1,a,5,6", {}, "cannot tell which"),
    ("user,item", "1,a", {}, "no field for the value"),
    ("user_id,item_id,category_id", "1,2,3", {}, "holds ids"),
    ("", "1,a,good,5", {}, "holds words.*value=3"),
    (",a,b", "x,1,2", {}, "its first column has no name"),
    ("", "0.5,1.5,2 / 2.5,1,3", {}, "unlikely ids"),
]


@pytest.mark.parametrize(("header", "lines", "settings", "expected"), FIELDS)
def test_the_roles_of_fields(header, lines, settings, expected):
    settings, sample = dict(settings), [line.split(",") for line in lines.split(" / ")]
    folders = settings.pop("folders", {})
    kinds = {kind: settings.pop(kind, False) for kind in ("pairs", "bare_pairs")}
    source = Source("t", ReadOptions(**settings), None, **kinds)
    source.folders = folders
    evidence = gather(header and header.split(","), len(sample[0]), sample, source, "t")
    if isinstance(expected, str):
        with pytest.raises(DataError, match=expected):
            decide(evidence)
    else:
        assert [field.at for field in decide(evidence).values()] == expected


ROWS = "P1,1.5,2 / P2,3,4.5 / P3,5,6"
# What stands above ROWS, the settings; the lines above the header, those in it, and the names.
HEADS = [
    ("P0,2.5,3", {}, 0, 0, None),
    ("P0,2.5,3", {"header": True}, 0, 1, "P0|2.5|3"),
    ("id,a,b", {}, 0, 1, "id|a|b"),
    ("id,a,b", {"header": False}, 0, 0, None),
    ("a,b", {}, 0, 1, "|a|b"),
    ("# id,a,b", {}, 0, 1, "id|a|b"),
    ("Results of the trial / id,a,b", {}, 1, 1, "id|a|b"),
    ("Results of the trial", {}, 1, 0, None),
    ("Exported:,by,me / id,a,b", {}, 1, 1, "id|a|b"),
    ("!Sample_title,x,y / id,a,b", {}, 1, 1, "id|a|b"),
    ("id,2020,2021", {}, 0, 1, "id|2020|2021"),
    ("id,a,b / unit,kg,1000", {}, 0, 2, "id|a|b"),
    ("id,a,b / ---,---,---", {}, 0, 2, "id|a|b"),
    ("id,a,b / P0,?,?", {}, 0, 1, "id|a|b"),
    ("id,g,g / ,a,b", {}, 0, 2, "id|a|b"),
    ("Year,2020,2021 / Country,,", {}, 0, 2, "Country|2020|2021"),
    (",v,v / item,7,8 / user,,", {}, 0, 3, "user|7|8"),
    ("one,two,three /  / id,a,b", {}, 1, 1, "id|a|b"),
]


def head_of(text, **settings):
    source = Source("t", ReadOptions(**settings), None)
    stream = Stream(io.BytesIO(text.replace(" / ", "\n").encode()), "t")
    return find_head(sample_lines(Text(stream, source), source, 2), source.options, "t")


@pytest.mark.parametrize(("top", "settings", "above", "header", "names"), HEADS)
def test_the_head_of_a_table(top, settings, above, header, names):
    head = head_of(f"{top} / {ROWS}", **settings)
    assert (len(head.above), len(head.header), head.doubtful) == (above, header, None)
    assert head.names == (names and names.split("|"))


def test_split_evidence_is_a_doubt_or_a_refusal():
    assert head_of(f"id,a,b / P0,low,high / {ROWS}").doubtful.cells == ["P0", "low", "high"]
    with pytest.raises(DataError, match="may be a header of numbers"):
        head_of(f"P0,400,500 / {ROWS}")
