"""Time `scan_log` on JSON logs, beside DuckDB loading every field of the same file on one thread.

    python benchmarks/json_speed.py [--forms flat openrtb prebid] [--rows N]

Each reading runs in a process of its own, after one on a small file, so that imports do not count.
"""

import argparse
import json
import random
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

BIDDERS = [f"dsp{number}" for number in range(30)]
ROWS = {"flat": 2_000_000, "openrtb": 300_000, "prebid": 300_000}
CALLS = 10  # in each auction
AGENT = (
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/124"
)
CREATIVE = '<div class="ad"><script src="https://cdn.example/tag.js?' + "k=v&" * 100 + '"></script>'


def auctions(n_rows):
    rng = random.Random(0)
    for number in range(n_rows // CALLS):
        bids = {
            bidder: round(0.3 + rng.lognormvariate(0, 0.8), 4) if rng.random() < 0.2 else None
            for bidder in rng.sample(BIDDERS, CALLS)
        }
        site = f"site{rng.randrange(2000)}.example"
        country = rng.choice(["USA", "DEU", "GBR", "FRA"])
        yield f"{rng.getrandbits(128):032x}", 1_740_000_000_000 + 40 * number, site, country, bids


def context(site, country, user):
    return {
        "site": {"domain": site, "page": f"https://{site}/story/{user}", "publisher": {"id": "71"}},
        "device": {"ua": AGENT, "ip": "192.0.2.1", "devicetype": 2, "geo": {"country": country}},
        "user": {"id": user, "eids": [{"source": "id.example", "uids": [{"id": user}]}]},
        "regs": {"coppa": 0, "ext": {"gdpr": 0}},
    }


def flat(auction_id, moment, site, country, bids):
    for bidder, price in bids.items():
        yield {
            "auction_id": auction_id,
            "timestamp": moment,
            "bidder": bidder,
            "bid": price,
            "floor": 0.25,
            "domain": site,
            "country": country,
            "device": "phone",
            "ms": 80,
        }


def openrtb(auction_id, moment, site, country, bids):
    banner = {"w": 300, "h": 250, "format": [{"w": 300, "h": 250}, {"w": 300, "h": 600}]}
    imp = {"id": "1", "tagid": "top", "banner": banner, "bidfloor": 0.25, "bidfloorcur": "USD"}
    request = {"id": auction_id, "at": 1, "tmax": 200, "cur": ["USD"], "imp": [imp]}
    request |= context(site, country, auction_id[:12])
    for bidder, price in bids.items():
        bid = {"id": "b", "impid": "1", "price": price, "adm": CREATIVE, "adomain": ["a.example"]}
        response = {"id": auction_id, "cur": "USD", "seatbid": [{"seat": "9", "bid": [bid]}]}
        user = request["user"] | ({"buyeruid": f"{bidder}-{moment}"} if bidder < "dsp3" else {})
        call = {"timestamp": moment, "bidder": bidder, "request": request | {"user": user}}
        yield call | {"response": response if price else None}


def prebid(auction_id, moment, site, country, bids):
    unit = {"mediaTypes": {"banner": {"sizes": [[300, 250]]}}, "transactionId": auction_id}
    ortb2 = context(site, country, auction_id[:12])
    payload = {"auctionId": auction_id, "timestamp": moment, "auctionEnd": moment + 400}
    payload["adUnits"] = [unit | {"code": "top", "bids": [{"bidder": name} for name in bids]}]
    payload |= {"bidderRequests": [], "noBids": [], "bidsReceived": []}
    for bidder, price in bids.items():
        call = {"auctionId": auction_id, "bidder": bidder, "adUnitCode": "top"}
        request = call | unit | {"bidId": f"{auction_id}-{bidder}", "params": {"placement": 7}}
        payload["bidderRequests"].append(
            {"bidderCode": bidder, "bids": [request], "ortb2": ortb2, "timeout": 400}
        )
        if price:
            bid = {"requestId": request["bidId"], "cpm": price, "currency": "USD", "ad": CREATIVE}
            payload["bidsReceived"].append(call | bid | {"responseTimestamp": moment + 90})
        else:
            payload["noBids"].append(request)
    yield payload


def write(path, form, n_rows):
    records = {"flat": flat, "openrtb": openrtb, "prebid": prebid}[form]
    with path.open("w") as file:
        for auction in auctions(n_rows):
            file.writelines(json.dumps(r, separators=(",", ":")) + "\n" for r in records(*auction))
    return path


def ours(path):
    from callout_gym import scan_log

    scan_log(path, features=["domain", "country"])


def duckdb(path):
    import duckdb

    connection = duckdb.connect(config={"threads": 1})
    connection.execute("CREATE TABLE log AS SELECT * FROM read_json(?)", [str(path)])


def timed(read, small, path):
    read(small)
    start = time.process_time()
    read(path)
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def apart(*arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(timed, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--forms", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--rows", type=int)
    args = parser.parse_args()
    heads = "| Form | Rows | Rows a CPU second | DuckDB | Time ÷ DuckDB's | ÷ a tenth's | Peak GB |"
    print(f"{heads}\n" + "| --- " * 7 + "|")
    for form in args.forms:
        n_rows = args.rows or ROWS[form]
        with tempfile.TemporaryDirectory() as folder:
            sizes = (2000, n_rows // 10, n_rows)
            small, tenth, whole = (write(Path(folder, f"{n}.jsonl"), form, n) for n in sizes)
            seconds, peak = apart(ours, small, whole)
            of_tenth, _ = apart(ours, small, tenth)
            of_duckdb, _ = apart(duckdb, small, whole)
        speeds = f"{n_rows:,} | {n_rows / seconds:,.0f} | {n_rows / of_duckdb:,.0f}"
        ratios = f"{seconds / of_duckdb:.1f} | {seconds / of_tenth:.1f}"
        print(f"| {form} | {speeds} | {ratios} | {peak:.2f} |", flush=True)


if __name__ == "__main__":
    main()
