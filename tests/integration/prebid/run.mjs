// Runs auctions under a rules file in the real Prebid.js, and prints a line for each: the
// `auctionEnd` event as an analytics adapter gets it, and `called`, the requests that were built.
//
//   node run.mjs RULES.json [PAGE.js] < REQUESTS.jsonl
//
// PAGE.js configures the module from `rules`. With OVERLAP set, three auctions run at a time.
// A request is {"bids": {"top": {"alder": 1.5, "birch": 0}}, "ortb2": {...}}, where 0 is no bid.
// The bidders are mocks, and nothing reaches the network.
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { JSDOM, VirtualConsole } from "jsdom";

const read = (path) => readFileSync(path, "utf8");
const requests = read(0).trim().split("\n").map((line) => JSON.parse(line));
const { window } = new JSDOM("<!doctype html>", {
  url: "https://publisher.example/",
  runScripts: "outside-only",
  virtualConsole: new VirtualConsole().on("jsdomError", (error) => console.error(error.message)),
});
const inPage = (value) => window.JSON.parse(JSON.stringify(value));

Object.assign(window, { Request, Response, Headers, AbortController });
window.fetch = async () => new Response("{}");
window.navigator.sendBeacon = () => true;
window.XMLHttpRequest = window.WebSocket = function () {
  throw new Error("no network");
};

// A hashed Weyl sequence, so that the groups that auctions draw repeat.
let state = 1;
window.Math.random = () => {
  state = (state + 0x9e3779b9) | 0;
  let x = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
  x = Math.imul(x ^ (x >>> 13), 0xc2b2ae35);
  return ((x ^ (x >>> 16)) >>> 0) / 2 ** 32;
};

// The package ships built chunks, so no build is needed.
const chunks = join(dirname(createRequire(import.meta.url).resolve("prebid.js")), "../../chunks");
const needs = JSON.parse(read(join(chunks, "dependencies.json")));
const modules = ["prebid-core.js", "rules.js", "genericAnalyticsAdapter.js"];
for (const file of new Set(modules.flatMap((name) => [name, ...needs[name]]))) {
  window.eval(read(join(chunks, file)));
}
const { pbjs } = window;
await pbjs.processQueue();

const called = {};
const reports = {};
const bidders = requests.flatMap(({ bids }) => Object.values(bids).flatMap(Object.keys));
for (const code of new Set(bidders)) {
  pbjs.registerBidAdapter(null, code, {
    code,
    isBidRequestValid: () => true,
    buildRequests(bids) {
      for (const bid of bids) called[bid.params.auctionId][bid.adUnitCode].push(code);
      return { method: "POST", url: "https://bidder.example/", data: "{}", bids };
    },
    interpretResponse(response, { bids }) {
      const creative = { width: 300, height: 250, ad: "ad", creativeId: "1", ttl: 1 };
      const answers = bids.map(({ bidId, params }) => ({ requestId: bidId, cpm: params.cpm }));
      const money = { currency: "USD", netRevenue: true };
      return inPage(answers.filter(({ cpm }) => cpm).map((bid) => ({ ...bid, ...creative, ...money })));
    },
  });
}

// The rules' labels reach analytics adapters only.
pbjs.enableAnalytics({
  provider: "generic",
  options: { batchSize: 1, handler: (batch) => batch.forEach((event) => reports[event.args.auctionId](event)) },
  includeEvents: ["auctionEnd"],
});
pbjs.setConfig({
  userSync: { syncEnabled: false },
  eventHistoryTTL: 1,
  minBidCacheTTL: 1,
  performanceMetrics: false,
});
window.rules = window.JSON.parse(read(process.argv[2]));
window.eval(process.argv[3] ? read(process.argv[3]) : "pbjs.setConfig({ shapingRules: { rules } })");

// Analytics waits 100 ms before it reports. Auctions that take turns skip that wait, and no other.
const together = process.env.OVERLAP ? 3 : 1;
const later = window.setTimeout.bind(window);
if (together === 1) {
  window.setTimeout = (task, ms, ...rest) => later(task, ms === 100 ? 0 : ms, ...rest);
}

async function auction({ bids, ortb2 }, number) {
  const auctionId = `auction-${number}`;
  called[auctionId] = Object.fromEntries(Object.keys(bids).map((code) => [code, []]));
  const adUnits = Object.entries(bids).map(([code, prices]) => ({
    code,
    mediaTypes: { banner: { sizes: [[300, 250]] } },
    bids: Object.entries(prices).map(([bidder, cpm]) => ({ bidder, params: { cpm, auctionId } })),
  }));
  const event = await new Promise((resolve) => {
    reports[auctionId] = resolve;
    pbjs.requestBids(inPage({ auctionId, adUnits, ortb2, timeout: 60_000 }));
  });
  return JSON.stringify({ ...event, called: called[auctionId] });
}

for (let first = 0; first < requests.length; first += together) {
  const batch = requests.slice(first, first + together);
  const lines = await Promise.all(batch.map((request, at) => auction(request, first + at)));
  console.log(lines.join("\n"));
}
window.close();
