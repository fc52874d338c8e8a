// Runs auctions under a rules file in the real Prebid.js, and prints a line for each: the
// `auctionEnd` event as an analytics adapter gets it, and `called`, the requests that were built.
//
//   node run.mjs RULES.json < REQUESTS.jsonl
//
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

let called, report;
const bidders = requests.flatMap(({ bids }) => Object.values(bids).flatMap(Object.keys));
for (const code of new Set(bidders)) {
  pbjs.registerBidAdapter(null, code, {
    code,
    isBidRequestValid: () => true,
    buildRequests(bids) {
      for (const bid of bids) called[bid.adUnitCode].push(code);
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
  options: { batchSize: 1, handler: (batch) => batch.forEach((event) => report(event)) },
  includeEvents: ["auctionEnd"],
});
pbjs.setConfig({
  userSync: { syncEnabled: false },
  eventHistoryTTL: 1,
  minBidCacheTTL: 1,
  performanceMetrics: false,
  shapingRules: { rules: window.JSON.parse(read(process.argv[2])) },
});

// Analytics waits 100 ms before it reports. Skip that wait, and no other.
const later = window.setTimeout.bind(window);
window.setTimeout = (task, ms, ...rest) => later(task, ms === 100 ? 0 : ms, ...rest);

for (const { bids, ortb2 } of requests) {
  called = Object.fromEntries(Object.keys(bids).map((code) => [code, []]));
  const adUnits = Object.entries(bids).map(([code, prices]) => ({
    code,
    mediaTypes: { banner: { sizes: [[300, 250]] } },
    bids: Object.entries(prices).map(([bidder, cpm]) => ({ bidder, params: { cpm } })),
  }));
  const event = await new Promise((resolve) => {
    report = resolve;
    pbjs.requestBids(inPage({ adUnits, ortb2, timeout: 60_000 }));
  });
  console.log(JSON.stringify({ ...event, called }));
}
window.close();
