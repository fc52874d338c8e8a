import calloutgym.Decision;
import calloutgym.Shaper;
import java.util.Collection;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.function.Consumer;

/** The manual's request handler. */
record Handler(Shaper shaper, Consumer<Map<String, Object>> log) {
  record Auction(String id, String country, double floor, long millis) {}

  private static Map<String, Double> call(List<String> bidders) {
    return Map.of(bidders.get(0), 1.25);
  }

  void handle(Auction a, Map<String, ?> bidders, Collection<String> passed, List<String> buyers) {
    Map<String, Object> request = new HashMap<>();
    request.put("auction_id", a.id());
    request.put("timestamp", a.millis());
    request.put("floor", a.floor());
    request.put("country", a.country());
    Decision decision = shaper.decide(request, bidders, passed, buyers);
    Map<String, Double> bids = call(decision.called());
    for (Map<String, Object> row : decision.rows()) {
      row.put("bid", bids.get(row.get("bidder")));
      log.accept(row);
    }
  }
}
