package calloutgym;

import java.util.List;
import java.util.Map;

/** The self-check: each run of vectors.json is played from an empty pacer. */
final class Vectors {
  private static final double TOLERANCE = 1e-3;

  private Vectors() {}

  static void check(ShaperFolder folder, Model model) throws ShaperException {
    String difference = folder.read("vectors.json", text -> firstDifference(text, model));
    if (difference != null) {
      throw folder.refusal(
          "it would be served otherwise than vectors.json says: in " + difference
              + "; copy the whole folder again, or upgrade this library",
          null);
    }
  }

  private static String firstDifference(String text, Model model) {
    List<Map<String, Object>> runs = Json.objects(Json.object(Json.parse(text)).get("runs"));
    Json.require(!runs.isEmpty(), "it has no runs");
    for (int run = 0; run < runs.size(); run++) {
      Shaper shaper = new Shaper(1);
      shaper.serve(model, Quotas.of(runs.get(run).get("quotas")), 1, true);
      List<Map<String, Object>> cases = Json.objects(runs.get(run).get("cases"));
      Json.require(!cases.isEmpty(), "a run has no cases");
      for (int at = 0; at < cases.size(); at++) {
        Map<String, Object> given = cases.get(at);
        Decision decision = shaper.decide(
            Json.object(given.get("request")), Json.object(given.get("bidders")),
            given.get("today") == null ? null : Json.texts(given.get("today")),
            Json.texts(given.getOrDefault("must_call", List.of())));
        String difference = difference(decision, given);
        if (difference != null) {
          return "run " + run + ", case " + at + ", " + difference;
        }
      }
    }
    return null;
  }

  private static String difference(Decision decision, Map<String, Object> wanted) {
    for (Map.Entry<String, Double> found : decision.probabilities().entrySet()) {
      double chance = Json.number(Json.object(wanted.get("probabilities")), found.getKey(), 0, 1);
      if (!(Math.abs(found.getValue() - chance) <= TOLERANCE)) {
        return found.getKey() + " has the probability " + found.getValue() + ", and not " + chance;
      }
    }
    double gap = decision.holdoutProbability() - Json.number(wanted, "holdout_probability", 0, 1);
    if (Math.abs(gap) > TOLERANCE
        || !Boolean.valueOf(decision.isHoldout()).equals(wanted.get("holdout"))) {
      return "the holdout differs";
    }
    boolean isSame = decision.called().equals(wanted.get("called"));
    return isSame ? null
                  : "the calls are " + decision.called() + ", and not " + wanted.get("called");
  }
}
