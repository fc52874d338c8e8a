package calloutgym;

/** A bidder that may be called on one request, and what has been worked out for it. */
final class Candidate {
  final String given;
  final String folded;
  final Bidder bidder;
  final long key; // of its coin
  final Object features;

  boolean isToday;
  boolean isMust;
  Feature.Encoded[] encoded; // by feature; only its own are set
  double coin;
  double chance;
  double inHoldout = 1;

  Candidate(String given, String folded, Bidder bidder, long key, Object features) {
    this.given = given;
    this.folded = folded;
    this.bidder = bidder;
    this.key = key;
    this.features = features;
  }

  boolean isCalled(boolean isHoldout) {
    return coin < (isHoldout ? inHoldout : chance);
  }
}
