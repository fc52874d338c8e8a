package calloutgym;

import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;

/** All that a shaper's folder holds, checked. It never changes. */
final class Model {
  private static final int MAX_OVERLAPPING = 1024; // bidders

  final int format;
  final String id;
  final String key;
  final boolean isFirstPrice;
  final boolean countsRivals;
  final boolean hasWeights;
  final boolean readsToday;
  final boolean hasFloors;
  final double holdout;
  final double exploration; // negative unless it is a filter
  final double priceScale;
  final double commonSd;
  final Quotas quotas;
  final Vocabulary vocabulary;
  final Feature[] features;
  final Map<String, Bidder> bidders = new HashMap<>(); // by name and by folded name
  final Bidder stranger;
  final float[][] overlaps; // [rival][bidder], of those that have one
  final Regression chance;
  final Regression size;

  Model(
      Map<String, Object> stored, Map<String, Object> effects, Regression.Tree[] chanceTrees,
      Regression.Tree[] sizeTrees) {
    format = (int) Json.number(stored, "format_version", 1, 2);
    id = stored.get("id") instanceof String text ? text : null;
    key = Json.text(stored.get("key"));
    isFirstPrice = "first_price".equals(stored.get("auction"));
    Json.require(
        isFirstPrice || "second_price".equals(stored.get("auction")), "its auction is unknown");
    countsRivals = !Boolean.FALSE.equals(stored.get("counts_rivals"));
    holdout = Json.number(stored, "holdout", 0, 1);
    Object filter = stored.get("filter");
    exploration = filter == null ? -1 : Json.number(Json.object(filter), "exploration", 0, 1);
    Json.require(stored.containsKey("quotas"), "it lacks quotas");
    quotas = Quotas.of(stored.get("quotas"));

    Map<String, Object> columns = Json.object(stored.get("columns"));
    priceScale = Json.number(columns, "price_scale", Double.MIN_VALUE, Double.MAX_VALUE);
    vocabulary =
        new Vocabulary(Json.object(columns.get("renamed")), Json.texts(columns.get("segment_by")));
    features = Json.objects(effects.get("features"))
                   .stream()
                   .map(feature -> new Feature(feature, columns, vocabulary))
                   .toArray(Feature[] ::new);
    readsToday = Arrays.stream(features).anyMatch(one -> one.source == Feature.Source.TODAY);
    hasFloors = Arrays.stream(features)
                    .filter(one -> one.source == Feature.Source.FLOOR)
                    .anyMatch(one -> Arrays.stream(one.values).anyMatch(floor -> floor != 0));

    List<Map<String, Object>> entries = Json.objects(stored.get("bidders"));
    double[] logSds = Json.numbers(effects, "log_sds", Double.MIN_VALUE, 1e3);
    Json.require(logSds.length == entries.size() + 1, "its bidders do not fit the model");
    hasWeights = !countsRivals || entries.stream().anyMatch(entry -> entry.get("weight") != null);
    List<Bidder> known = new ArrayList<>();
    for (Map<String, Object> entry : entries) {
      Bidder bidder = new Bidder(known.size(), entry, logSds[known.size()], hasWeights);
      Json.require(
          bidders.put(Json.text(entry.get("name")), bidder) == null, "a bidder is repeated");
      known.add(bidder);
    }
    known.forEach(bidder -> bidders.putIfAbsent(bidder.folded, bidder));
    stranger = Bidder.stranger(logSds[known.size()]);
    overlaps = overlapsOf(Json.objects(stored.getOrDefault("overlaps", List.of())), known);
    commonSd = Json.number(effects, "common_sd", 0, 30);
    chance = new Regression(
        Json.numbers(effects, "chance", -1e3, 1e3), chanceTrees, features, known.size());
    size =
        new Regression(Json.numbers(effects, "size", -1e3, 1e3), sizeTrees, features, known.size());
  }

  private static float[][] overlapsOf(List<Map<String, Object>> pairs, List<Bidder> known) {
    List<Bidder> sides = new ArrayList<>(); // each pair's rival, and then its bidder
    int count = 0;
    for (Map<String, Object> pair : pairs) {
      for (String side : List.of("rival", "bidder")) {
        Bidder bidder = known.get((int) Json.number(pair, side, 0, known.size() - 1));
        bidder.overlap = bidder.overlap == Feature.UNSEEN ? count++ : bidder.overlap;
        sides.add(bidder);
      }
    }
    Json.require(count <= MAX_OVERLAPPING, "overlaps names too many bidders");
    float[][] shares = new float[count][count];
    for (int at = 0; at < pairs.size(); at++) {
      float share = (float) Json.number(pairs.get(at), "share", 0, 1);
      shares[sides.get(2 * at).overlap][sides.get(2 * at + 1).overlap] = share;
    }
    return shares;
  }
}
