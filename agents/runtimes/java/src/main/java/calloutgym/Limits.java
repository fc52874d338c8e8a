package calloutgym;

import java.util.HashMap;
import java.util.Map;

/** One shaper's quotas. The pacer that counts the calls outlives it. */
final class Limits {
  private record Limit(Pacer.Account account, double quota) {}

  private final Pacer pacer;
  private final Map<String, Limit> byName = new HashMap<>(); // by folded name
  private final boolean lowersHoldout; // in format 1 the holdout calls everyone, so it gets rarer

  Limits(Model model, Quotas quotas, int servers, Limits earlier, boolean isFirst) {
    int parts = quotas.isByClock() ? servers : 1; // a count of requests is a rate already
    for (Map.Entry<String, Long> quota : quotas.calls().entrySet()) {
      Json.require(
          quota.getValue() == 0 || quota.getValue() >= parts,
          "the quota of " + quota.getKey() + " leaves no call for each of " + parts + " servers;"
              + " fit again with a longer window");
    }
    lowersHoldout = model.format == 1;
    pacer = earlier != null && earlier.pacer.fits(quotas) ? earlier.pacer : new Pacer(quotas);
    synchronized (pacer) {
      for (Map.Entry<String, Long> quota : quotas.calls().entrySet()) {
        String folded = Meaning.fold(quota.getKey());
        long own = quota.getValue() / parts;
        byName.put(folded, new Limit(pacer.accountOf(folded, own, isFirst), own));
      }
    }
  }

  /**
   * Lowers the chances to fit the quotas, and counts the calls that the coins then make.
   *
   * @return the chance of the holdout
   */
  double pace(Request request, boolean isShaped, double holdout, double holdoutCoin) {
    Limit[] limits = new Limit[request.candidates.size()];
    for (int at = 0; at < limits.length; at++) {
      limits[at] = byName.get(request.candidates.get(at).folded);
    }
    synchronized (pacer) {
      Pacer.Moment moment = pacer.locate(request.time);
      double tightest = 1;
      for (int at = 0; at < limits.length; at++) {
        if (limits[at] == null) {
          continue;
        }
        Candidate candidate = request.candidates.get(at);
        double wanted = holdout * candidate.inHoldout + (1 - holdout) * candidate.chance;
        double factor =
            moment == null ? 0 : limits[at].account().factor(moment, limits[at].quota(), wanted);
        if (candidate.isMust || !isShaped) {
          request.note(factor == 0 && candidate.chance > 0 ? "over quota" : null);
        } else if (factor < 1) {
          tightest = Math.min(tightest, factor);
          candidate.chance *= factor;
          candidate.inHoldout *= lowersHoldout ? 1 : factor;
        }
      }
      request.note(tightest < 1 ? "paced" : null);
      request.note(moment == null ? "late" : null);
      double paced = lowersHoldout ? holdout * tightest : holdout;
      for (int at = 0; at < limits.length && moment != null; at++) {
        if (limits[at] != null && request.candidates.get(at).isCalled(holdoutCoin < paced)) {
          limits[at].account().countCall(moment);
        }
      }
      return paced;
    }
  }
}
