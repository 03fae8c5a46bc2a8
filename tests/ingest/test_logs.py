"""Logs of events: what is taken for the value, what is passed over, and what adds up."""

import pandas as pd
import pytest

import oocimpute as oi
from oocimpute import DataError, OocImputeWarning, SettingError
from oocimpute._ingest import store_of
from tests.cli.conftest import cli  # noqa: F401
from tests.inputs import entries, put

pytestmark = pytest.mark.filterwarnings("error")

VISITS = (
    "timestamp,visitorid,event,itemid,{} / 1600000000000,1,view,10, / 1600000001000,1,view,11, / "
    "1600000002000,2,view,10, / 1600000003000,2,buy,12,4000 / 1600000004000,1,buy,10,17"
)
WORTH = {"view": 1, "buy": 5}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def as_a_log(text, **keywords):
    return entries(store_of(put("log.csv", text), bare_pairs=True, **keywords))


@pytest.mark.parametrize("name", ["transactionid", "order_no", "invoice", "is_returned", "xyz"])
def test_a_number_that_few_lines_have_is_no_value(name):
    with pytest.warns(OocImputeWarning, match="'event' was passed over.*events="):
        assert as_a_log(VISITS.format(name)) == {(1, 10): 2, (1, 11): 1, (2, 10): 1, (2, 12): 1}


@pytest.mark.parametrize(
    "name", ["sessionid", "orderNo", "is_gift", "sales_value", "Amount (EUR)", "week", "price"]
)
def test_serial_numbers_flags_and_money_are_no_interest(name):
    assert as_a_log(f"user,item,{name} / 1,a,7 / 1,a,8 / 2,b,0") == {(1, "a"): 2, (2, "b"): 1}


def test_a_guess_at_the_value_is_told():
    text = "user,item,dwell / 1,a,7 / 2,b,3"
    with pytest.warns(OocImputeWarning, match="'dwell' was taken for the value.*skip_cols='dwell'"):
        assert as_a_log(text) == {(1, "a"): 7, (2, "b"): 3}
    assert as_a_log(text, value="dwell") == {(1, "a"): 7, (2, "b"): 3}
    with pytest.warns(OocImputeWarning, match="2 lines of .* have no value"):
        as_a_log("user,item,rating / 1,a,7 / 2,b, / 3,b,")
    with pytest.warns(OocImputeWarning, match="'weight' was passed over.*weight='weight'"):
        oi.ingest(put("log.csv", "user,item,rating,weight / 1,a,5,2"))


@pytest.mark.parametrize("keep", ["user_id,item_id", "0,2"])
def test_keeping_the_ids_gives_bare_pairs(keep):
    text = "user_id,n,item_id,rating / 1,3,10,5 / 1,4,10,4 / 2,5,11,3"
    assert as_a_log(text, keep_cols=keep) == {(1, 10): 2, (2, 11): 1}


@pytest.mark.parametrize("times", [("2021-04-07T10:51Z", "2021-04-08"), (1617792669, 1617792700)])
def test_times_are_not_recommended(times):
    text = "1,{},214500,0 / 2,{},214502,0".format(*times)
    with pytest.raises(DataError, match=r"holds times.*keep_cols=\[0, 2\]"):
        as_a_log(text)
    assert as_a_log(text, keep_cols=[0, 2], time=1) == {(1, 214500): 1, (2, 214502): 1}


def test_ids_with_a_point_beside_empty_ones():
    text = "InvoiceNo,StockCode,Quantity,CustomerID / 1,A,2,501.0 / 2,A,1, / 3,C,4,502.0"
    with pytest.warns(OocImputeWarning, match="skipped 1"):
        assert as_a_log(text, on_bad="skip") == {(501, "A"): 2, (502, "C"): 4}


@pytest.mark.parametrize(
    "text",
    ["1,a,four / 1,b,five", "user,item,rating / 1,a,good", "name,height / ann,1.7 / bo,1.8"],
)
def test_ingest_counts_pairs_only_where_nothing_could_be_the_value(text):
    with pytest.raises(DataError):
        oi.ingest(put("log.csv", text))


def test_events_are_summed_and_remembered(cli):  # noqa: F811
    name, expected = put("log.csv", VISITS.format("n")), {(1, 10): 6, (1, 11): 1, (2, 10): 1}
    expected[2, 12] = 5
    frame = pd.read_csv(name)
    frame.to_json("log.json", orient="records", lines=True)
    coded = frame.assign(event=frame["event"].map({"view": 1, "buy": 4}))
    cli("ingest log.csv -o log.zarr --events view=1,buy=5")
    for store in (
        oi.open_store("log.zarr"),
        oi.ingest("log.json", value="event", events=WORTH),
        oi.ingest(frame.astype({"event": "category"}), events=WORTH),
        oi.ingest(coded, value="event", events={1: 1, 4: 5}),
        oi.ingest([oi.ingest(frame[:3], events=WORTH), frame[3:]]),
    ):
        assert entries(store) == expected
        assert store.__wrapped__.info()["values"] == "counts"
    words = put("words.csv", "who,what,did / ann,tea,view / ann,tea,buy / bo,jam,view")
    assert entries(oi.ingest(words, value="did", events=WORTH))["ann", "tea"] == 6


def test_an_event_without_a_worth_is_a_bad_line():
    with pytest.raises(DataError, match="line 5, field 'event': the event 'buy' is none of 'view'"):
        oi.ingest(put("log.csv", VISITS.format("n")), events={"view": 1})
    for wrong in "view", {"view": "much"}, {"view": float("inf")}, {}, "a=1,a=2":
        with pytest.raises(SettingError, match="one finite number"):
            oi.ingest("log.csv", events=wrong)


def test_counts_that_are_added_to_a_store():
    old = oi.ingest(put("old.csv", "user,item,plays / 1,a,40"))
    new = put("new.csv", "user,item,plays / 1,a,1")
    with pytest.warns(OocImputeWarning, match="duplicates='sum'"):
        assert entries(oi.ingest([old, new])) == {(1, "a"): 1}
    summed = oi.ingest([old, new], duplicates="sum")
    assert entries(summed) == {(1, "a"): 41}
    assert entries(oi.ingest([summed, new])) == {(1, "a"): 42}
    pairs = oi.ingest(new, skip_cols="plays")
    assert entries(oi.ingest([pairs, put("more.csv", "user,item,clicks / 1,a,9")])) == {(1, "a"): 2}


def test_a_sum_that_overflows_is_refused():
    with pytest.raises(DataError, match="row 1, column 'a' add up beyond float32"):
        oi.ingest(put("log.csv", "user,item,plays / 1,a,3e38 / 1,a,3e38"), duplicates="sum")
