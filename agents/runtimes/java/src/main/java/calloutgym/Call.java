package calloutgym;

/** A candidate that the model values. */
final class Call {
  private static final double MUST_CALL_COST = 1e-9; // so that such a call is picked first

  final Candidate candidate;
  final Bidder bidder;
  final double cost;
  int row; // among the request's calls
  float tieBreak;
  double worth;

  // Its two largest overlaps with the bidders that have been picked.
  float overlap;
  float secondOverlap;

  // What it would add once `valuedAt` calls were picked.
  int valuedAt;
  float gain;
  float grossGain;
  float alone;

  /** Its gain per cost, or a bound above that if others were picked since. */
  double rank = Double.POSITIVE_INFINITY;

  Call(Candidate candidate) {
    this.candidate = candidate;
    bidder = candidate.bidder;
    cost = candidate.isMust ? MUST_CALL_COST : bidder.cost;
  }
}
