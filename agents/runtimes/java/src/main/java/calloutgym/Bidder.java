package calloutgym;

import java.util.Map;

/** What a shaper knows of one bidder. */
final class Bidder {
  static final double LOG_LIMIT = 200; // a log-price this far from 0 means "always" or "never"

  final int place;
  final String folded;
  final long key;
  final double logPrice;
  final double leastValue; // where its chance begins to rise
  final double cost;
  final double floor;
  final double holdoutFloor;
  final double weight;
  final double logSd;
  int overlap = Feature.UNSEEN; // its place in the model's overlaps

  Bidder(int place, Map<String, Object> stored, double logSd, boolean hasWeight) {
    this.place = place;
    this.logSd = logSd;
    String name = Json.text(stored.get("name"));
    folded = Meaning.fold(name);
    key = Coins.hash(name);
    logPrice = Json.number(stored, "log_price", -LOG_LIMIT, LOG_LIMIT);
    leastValue = Math.exp(logPrice - Valuer.RAMP / 2);
    cost = Json.number(stored, "cost", 1e-12, 1e12);
    floor = Json.number(stored, "floor", 0, 1);
    holdoutFloor =
        stored.containsKey("holdout_floor") ? Json.number(stored, "holdout_floor", 0, 1) : 1;
    weight = hasWeight ? Json.number(stored, "weight", 0, 1e6) : 0;
  }

  /** It stands for every unknown bidder, who is always called and never counted on. */
  static Bidder stranger(double logSd) {
    Map<String, Object> stored = Map.of("name", "", "log_price", -LOG_LIMIT, "cost", 1, "floor", 1);
    return new Bidder(Feature.UNSEEN, stored, logSd, false);
  }
}
