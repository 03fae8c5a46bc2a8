import pytest

from oocimpute._base.errors import DataError, OocImputeWarning, SettingError
from oocimpute._read.batches import limits

ENTRIES = [("1", "10", 4.5), ("1", "11", 0.0), ("2", "10", -3.0)]
PLAIN = "user,item,rating\n1,10,4.5\n1,11,0\n2,10,-3\n"
BODY = PLAIN.partition("\n")[2]

SAME_ENTRIES = {
    "no header": BODY,
    "no final newline": PLAIN.rstrip(),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "cr cr lf": PLAIN.replace("\n", "\r\r\n"),
    "dos end mark": PLAIN + "\x1a",
    "tabs": PLAIN.replace(",", "\t"),
    "pipes": PLAIN.replace(",", "|"),
    "colons": BODY.replace(",", "::").replace("\n", "::978300760\n"),
    "aligned": "  1   10  4.5\n  1\t11    0 \n  2   10   -3\n",
    "decimal comma": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": '1,10,"4,5"\n1,11,0\n2,10,-3\n',
    "padded": PLAIN.replace(",", " , "),
    "quoted and padded": '"user", "item", "rating"\n"1", "10", "4.5"\n1,11,0\n "2" ,10,-3\n',
    "blank and comments": "# it's \"odd\n\n" + PLAIN.replace("0\n", "0\n \n,,\n# 9,9,9\n#note\n"),
    "title": "Ratings, 2024\nExported,today,\n\n" + PLAIN,
    "title without header": "My ratings\n" + BODY,
    "excel hint": "sep=;\n" + BODY.replace(",", ";"),
    "empty columns": PLAIN.replace("\n", ",,\n"),
    "empty columns in the data only": "user,item,rating\n" + BODY.replace("\n", ",\n"),
    "any order": "TimeStamp,Rating,Movie ID,USER_ID\n9,4.5,10,1\n9,0,11,1\n9,-3,10,2\n",
    "recbole": "item_id:token\tuser_id:token\trating:float\n10\t1\t4.5\n11\t1\t0\n10\t2\t-3\n",
    "pandas index": ",user,item,rating\n0,1,10,4.5\n1,1,11,0\n2,2,10,-3\n",
    "row_id is an index": "row_id,user,item,rating\n0,1,10,4.5\n1,1,11,0\n2,2,10,-3\n",
    "r row names": '"item","user","rating"\n"1",10,1,4.5\n"2",11,1,0\n"3",10,2,-3\n',
    "savetxt header": "# item user rating\n10 1 4.5\n11 1 0\n10 2 -3\n",
    "savetxt ids": "".join(f"{int(i):.18e} {int(j):.18e} {x}\n" for i, j, x in ENTRIES),
    "float ids": "1.0,10,4.5\n1.0,11,0\n2.0,10,-3\n",
    "other names": "who,what,liking,date\n" + BODY.replace("\n", ",2020-01-01\n"),
    "letters": "i,j,x\n" + BODY,
    "the value by elimination": "user,item,playtime\n" + BODY,
    "joined files": PLAIN.replace("0\n", "0\n\ufeffuser,item,rating\n"),
    "exponents": "1,10,45e-1\n1,11,+0.\n2,10,-.3E1\n",
    "review text": 'user,item,text,rating\n1,10,"a,\n""b""",4.5\n1,11,12" vinyl,0\n2,10,,-3\n',
    "backslashes": 'user,item,text,rating\n1,10,"a\\", b",4.5\n1,11,"\\\\",0\n2,10,"\\"",-3\n',
    "a path in quotes": 'user,item,text,rating\n1,10,"C:\\",4.5\n1,11,"b",0\n2,10,c,-3\n',
}


@pytest.mark.parametrize("text", SAME_ENTRIES.values(), ids=SAME_ENTRIES)
def test_ways_of_saving_give_the_same_entries(read, chunk, text):
    assert read(text.encode(), chunk=chunk).entries == ENTRIES


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_are_detected(read, chunk, encoding):
    data = "user,item,rating\nZoë,€5 “äöü”,1\n".encode(encoding)
    assert read(data, chunk=chunk).entries == [("Zoë", "€5 “äöü”", 1.0)]


def test_a_latin_byte_may_come_late_and_among_utf8(read):
    data = "é,1,1\n".encode() + b"1,1,1\n" * 20_000 + "é,2,1\n".encode("latin-1")
    entries, source = read(data, chunk=30_000)
    assert entries[0][0] == entries[-1][0] == "é"
    assert "Windows-1252" in source.report.describe()


def test_another_script_needs_its_encoding_named(read):
    data = "1,2,3\nПривет,2,3\n".encode("cp1251")
    with pytest.raises(DataError, match=r"line 2.*encoding="):
        read(data)
    assert read(data, encoding="cp1251").entries[1][0] == "Привет"


def test_ids_come_back_as_written(read, chunk):
    ids = ["7", "007", "+7", "7.0", "0x7", "-0", "0", "-7", "NA", "null", "#tag", "日本"]
    ids += [str(2**53 + 1), str(2**63 - 1), str(2**63), str(-(2**63) - 1), "9" * 30]
    entries = read("".join(f"{id},{id},1\n" for id in ids).encode(), chunk=chunk).entries
    assert entries == [(id, id, 1.0) for id in ids]


def test_ids_may_turn_to_text_late(read):
    entries = read(b"1,2,3\n" * 20_000 + b"01,x,3\n", chunk=30_000).entries
    assert entries[-2:] == [("1", "2", 3.0), ("01", "x", 3.0)]


def test_missing_values_are_counted(read, chunk):
    data = (PLAIN + "3,1,nan\n3,2,\n3,3,NA\n3,4,99.0\n3,5,?\n").encode()
    entries, source = read(data, chunk=chunk, missing="99,?")
    assert (entries, source.report.missing) == (ENTRIES, 5)


BAD_LINES = {
    "3,1,four": "field 'rating': 'four' is not a number",
    "3,1,inf": "field 'rating': the value is infinite",
    "3,1,1e39": "too large for float32",
    "3,1": "has 2 field",
    "3,1,2,5": "has 4 field",
    ",1,2": "field 'user': the id is empty",
    '3,1,"1,234"': "thousands",
    "#3,1,2": "a comment or an entry",
    "3," + "x" * 5000 + ",1": "the limit is 4,096",
    '"3,1,2\n4",1,2': "a quote opens here",
}


@pytest.mark.parametrize(("line", "cause"), BAD_LINES.items(), ids=BAD_LINES.values())
@pytest.mark.parametrize("newline", ["\n", "\r\r\n"])
def test_a_bad_line_is_named_or_skipped(read, chunk, line, cause, newline):
    data = PLAIN.replace("0\n", f"0\n\n{line}\n").replace("\n", newline).encode()
    with pytest.raises(DataError, match=f"data, line 5.*{cause}"):
        read(data, chunk=chunk)
    lines = 1 + line.count("\n")
    with pytest.warns(OocImputeWarning, match=f"skipped {lines} bad line"):
        entries, source = read(data, chunk=chunk, on_bad="skip")
    assert (entries, source.report.skipped) == (ENTRIES, lines)


@pytest.mark.parametrize("first", ["1,10,four", "1,10", "ann,film,four", "eve,play,?"])
def test_a_bad_first_line_is_no_header(read, first):
    with pytest.raises(DataError, match="line 1"):
        read(f"{first}\nann,7,1\nbob,film,2\n".encode())


def test_decimal_marks_are_not_guessed(read):
    with pytest.raises(DataError, match="thousands"):
        read(b"1\t1\t1,234\n1\t2\t5\n")
    with pytest.raises(DataError, match=r"line 2.*thousands"):
        read(b"1;1;2,5\n1;2;1.234\n")
    assert read(b"1;1;2\n" * 20_000 + b"1;2;2,5\n", chunk=30_000).entries[-1][2] == 2.5


WIDE_TABLES = [
    "5,3,\n4,,1\n,2,1\n1,1,5\n",
    "5,3,NA\n4,NA,1\nNA,2,1\n1,1,5\n",
    "1.5,2.5,3\n2.5,1,4\n",
    "5,3,1,2\n4,2,1,5\n1,2,1,4\n",
    "a,b,c,d\n5,3,1,2\n4,2,1,5\n",
    "name,maths,art\nann,3,1\nbob,2,1\neve,2,5\n",
    "user,maths,art\n1,3,1\n2,2,1\n3,2,5\n",
    ",a,b,c\n0,3,1,2\n1,2,1,5\n",
    "userId,1,2,3\n1,3,1,2\n2,2,1,5\n",
    "ann,3,1,2\nbob,2,1,5\n",
]


@pytest.mark.parametrize("text", WIDE_TABLES)
def test_a_wide_table_is_not_read_as_triples(read, text):
    with pytest.raises(DataError, match="format='wide'"):
        read(text.encode())


def test_flags_settle_the_columns(read):
    data = b"a,b,c,d\n1,2,3,4\n"
    assert read(data, row="d", col=0, value="1").entries == [("4", "1", 2.0)]
    assert read(data, format="triples").entries == [("1", "2", 3.0)]
    assert read(b"1~~2~~3\n", delimiter="~~").entries == [("1", "2", 3.0)]
    assert read(PLAIN.encode(), row="item", col="user").entries[0] == ("10", "1", 4.5)
    with pytest.raises(DataError, match=r"no column 'e'.*'a', 'b'.*row="):
        read(data, row="e")
    with pytest.raises(DataError, match="several columns named 'rating'"):
        read(b"user,item,rating,rating\n1,2,3,4\n")


@pytest.mark.parametrize(
    "options",
    [{"format": "xml"}, {"encoding": "x"}, {"dtype": int}, {"row": -1}, {"on_bad": "x"}],
)
def test_wrong_options_are_refused(read, options):
    with pytest.raises(SettingError):
        read(PLAIN.encode(), **options)


@pytest.mark.parametrize(
    "text", ["1,10\n1,11\n2,10", "item user\n10 1\n11 1\n10 2", PLAIN, PLAIN.replace("4.5", "?")]
)
def test_pairs_need_no_values(read, chunk, text):
    assert read(text.encode(), pairs=True, chunk=chunk).entries == [e[:2] for e in ENTRIES]


@pytest.mark.parametrize("data", [b"", b"\n \n", b"\xef\xbb\xbf", b"# nothing\n"])
def test_an_empty_file_is_refused(read, data):
    with pytest.raises(DataError, match="is empty"):
        read(data)


def test_an_endless_line_is_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 1000)
    with pytest.raises(DataError, match="line 2: the line is longer"):
        read(b"1,2,3\n" + b"x" * 5000, chunk=100)


def test_a_totals_row_draws_a_warning(read):
    with pytest.warns(OocImputeWarning, match="ends with a row 'Total'"):
        read((PLAIN + "Total,31,1.5\n").encode())


def test_float64_is_kept_on_request(read):
    assert read(b"1,2,0.1\n", dtype="float64").entries == [("1", "2", 0.1)]


def test_long_remarks_and_runs_of_blank_lines(read, monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_LINES", 1000)
    with pytest.raises(DataError, match="line 15005"):
        read(b"# a remark\n" * 10_000 + PLAIN.encode() + b"\n" * 5000 + b"3,1\n")


def test_pairs_take_the_columns_that_triples_would(read):
    assert read(f"who,what,liking\n{BODY}".encode(), pairs=True).entries[0] == ("1", "10")


def test_a_first_pair_of_words_is_no_header(read):
    assert len(read(b"ann,x\nbob,11\neve,y\n", pairs=True).entries) == 3
