"""A shop's log as it is exported, with no flags."""

import pytest

import oocimpute as oi
from tests.inputs import entries, put

SALES = [("ann", "A-1", 2), ("bob", "A-1", 1), ("bob", "B-2", 3), ("cy", "C-3", 1)]


@pytest.mark.parametrize(
    ("header", "line", "has_quantity"),
    [
        ("order_id,date,customer_id,product_id,price", "{n},2025-03-01,{who},{what},9.5", False),
        ("order_id,date,customer,sku", "{n},2025-03-01,{who},{what}", False),
        ("customer,sku,unit_price,qty,line_total", "{who},{what},9.5,{many},19", True),
        (
            "InvoiceNo,StockCode,Description,Quantity,InvoiceDate,UnitPrice,CustomerID,Country",
            "53{n},{what},MUG,{many},12/1/2010 8:26,2.55,{who},France",
            True,
        ),
    ],
)
def test_only_the_customer_the_item_and_the_quantity_count(tmp_path, header, line, has_quantity):
    lines = [line.format(n=n, who=a, what=b, many=c) for n, (a, b, c) in enumerate(SALES)]
    oi.fit_ranking(put(tmp_path / "log.csv", " / ".join([header, *lines])), tmp_path / "run")
    expected = {(who, what): many if has_quantity else 1 for who, what, many in SALES}
    assert entries(oi.open_store(tmp_path / "run" / "fit-1" / "store")) == expected
