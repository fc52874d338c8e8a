package calloutgym;

/** Adds a request's calls greedily, by gain per cost, and sets their worths. */
final class Picker {
  private static final int MAX_PICKS = 48; // later calls are all valued against these
  private static final double LOOKAHEAD = 0.1; // in second price, a rival may yet raise a first bid

  /** A run of picks that share the mean of their gains, and so come and go together. */
  private record Pool(double gain, double cost, int start, Pool before) {}

  private final Model model;
  private final Grid[] grids;
  private final Call[] ranking; // the picked ones in their order, and then the others, best first
  private int nPicked;
  private double takeRate; // of the revenue so far

  Picker(Model model, Grid[] grids, Call[] calls) {
    this.model = model;
    this.grids = grids;
    ranking = calls;
  }

  /** It stops where no gain can reach its price any more, and leaves the rest at 0. */
  void pickAll(double scale) {
    sortTheRest();
    double hopeless = hopelessRank(scale);
    double gross = 0;
    double net = 0;
    Pool pools = null;
    while (nPicked < Math.min(ranking.length, MAX_PICKS) && bringBest().rank >= hopeless) {
      Call call = ranking[nPicked];
      gross += call.grossGain;
      net += call.gain;
      takeRate = gross > 0 ? net / gross : 0;
      pools = merged(new Pool(Math.max(call.gain, 0), call.cost, nPicked, pools));
      nPicked++;
      for (Grid grid : grids) {
        grid.add(call, model.isFirstPrice, nPicked);
      }
      if (!model.isFirstPrice || model.hasWeights || call.bidder.overlap != Feature.UNSEEN) {
        raiseBounds(call);
        sortTheRest();
      }
    }
    for (int at = MAX_PICKS; nPicked == MAX_PICKS && at < ranking.length; at++) {
      value(ranking[at]);
      ranking[at].worth = Math.max(ranking[at].gain, 0);
    }
    for (int at = nPicked - 1; at >= 0; at--) {
      pools = at < pools.start() ? pools.before() : pools;
      ranking[at].worth = pools.gain() / pools.cost() * ranking[at].cost;
    }
  }

  private static Pool merged(Pool last) {
    Pool before = last.before();
    if (before == null || !(last.gain() * before.cost() > before.gain() * last.cost())) {
      return last;
    }
    double gain = last.gain() + before.gain();
    return merged(new Pool(gain, last.cost() + before.cost(), before.start(), before.before()));
  }

  /** A rank under which every call is at its floor. It needs gains that never rise. */
  private double hopelessRank(double scale) {
    if (!model.isFirstPrice || model.hasWeights) {
      return Double.NEGATIVE_INFINITY;
    }
    double least = Double.POSITIVE_INFINITY;
    for (Call call : ranking) {
      if (!call.candidate.isMust && call.bidder.floor < 1) {
        double gain = call.bidder.leastValue / scale - Valuer.TIE_BREAK * call.tieBreak;
        least = Math.min(least, gain / call.cost);
      }
    }
    return least;
  }

  /** Values the unpicked calls that have no bound, and puts them all in order. */
  private void sortTheRest() {
    for (int next = nPicked; next < ranking.length; next++) {
      Call call = ranking[next];
      if (call.rank == Double.POSITIVE_INFINITY) {
        value(call);
      }
      int at = next;
      for (; at > nPicked && ranking[at - 1].rank < call.rank; at--) {
        ranking[at] = ranking[at - 1];
      }
      ranking[at] = call;
    }
  }

  /** Values the first unpicked call afresh, until one stays first. */
  private Call bringBest() {
    while (ranking[nPicked].valuedAt != nPicked) {
      Call call = ranking[nPicked];
      value(call);
      int at = nPicked;
      for (; at + 1 < ranking.length && ranking[at + 1].rank > call.rank; at++) {
        ranking[at] = ranking[at + 1];
      }
      ranking[at] = call;
    }
    return ranking[nPicked];
  }

  /** Works out what a call would add to those picked so far, over all the ad units. */
  private void value(Call call) {
    float second = model.isFirstPrice ? 0 : 1;
    float ahead = second * (float) (LOOKAHEAD / ((1 + nPicked) * (1 + nPicked)));
    float rank = 0;
    call.gain = call.grossGain = call.alone = 0;
    for (Grid grid : grids) {
      float alone = grid.alone(call);
      float againstOne = model.isFirstPrice ? 0 : grid.againstOne(call);
      float gain = (1 - call.overlap) * (grid.sale(call) + (1 - second) * alone + againstOne);
      gain += (call.overlap - call.secondOverlap) * (second * alone + grid.perRival * againstOne);
      call.grossGain += gain;
      call.alone += alone;
      float raise = ahead * alone;
      if (model.hasWeights) {
        double payment = (grid.winningBid(call) - second * alone) * (1.0 - call.overlap);
        gain = (float) (takeRate * gain + (call.bidder.weight - takeRate) * payment);
        raise *= (float) call.bidder.weight;
      }
      call.gain += gain;
      rank += gain + raise;
    }
    call.rank = rank / call.cost;
    call.valuedAt = nPicked;
  }

  /**
   * In first price no gain can rise. In second price it rises by at most the pick's chance of a bid
   * times the call's own expected bid. A new overlap or a new mean take rate leaves no bound.
   */
  private void raiseBounds(Call picked) {
    float chance = 0;
    for (Grid grid : grids) {
      chance = model.isFirstPrice ? 0 : Math.max(chance, grid.chanceOfBid(picked));
    }
    for (int at = nPicked; at < ranking.length; at++) {
      Call call = ranking[at];
      float share = 0;
      if (picked.bidder.overlap != Feature.UNSEEN && call.bidder.overlap != Feature.UNSEEN) {
        share = model.overlaps[picked.bidder.overlap][call.bidder.overlap];
        call.secondOverlap = Math.max(call.secondOverlap, Math.min(call.overlap, share));
        call.overlap = Math.max(call.overlap, share);
      }
      boolean isBounded = share == 0 && !model.hasWeights;
      call.rank =
          isBounded ? call.rank + chance * call.alone / call.cost : Double.POSITIVE_INFINITY;
    }
  }
}
