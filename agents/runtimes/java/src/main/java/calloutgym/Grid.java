package calloutgym;

import java.util.Arrays;

/**
 * Prices over one ad unit's bids, so that expected revenue is a sum. It works in 32-bit floats, as
 * callout-gym does, so that close gains are ranked alike.
 */
final class Grid {
  private static final int POINTS = 20;
  private static final float MIN_PROBABILITY = 1e-12f; // subnormal numbers are slow

  float perRival = 1;

  private final float reserve;
  private final float[] widths = new float[POINTS];
  private final float[] above; // [call][point], the chance of a bid above that price
  private final float[] none = new float[POINTS]; // the chance that no picked call bids above it
  private final float[] one = new float[POINTS]; // and that exactly one does

  Grid(Call[] calls, double[] chances, double[] logMeans, double logUnit, double reserve) {
    float low = Float.POSITIVE_INFINITY;
    float high = Float.NEGATIVE_INFINITY;
    for (Call call : calls) {
      float logMean = (float) (logMeans[call.row] - logUnit);
      low = Math.min(low, logMean - 2 * (float) call.bidder.logSd);
      high = Math.max(high, logMean + 2.5f * (float) call.bidder.logSd);
      call.tieBreak += (float) chances[call.row] * (1 + 1 / (1 - logMean));
    }
    double start = Math.max(Math.max(low, high - 5.0), Math.log(reserve + 1e-30));
    double step = Math.max(high - start, 0.1) / (POINTS - 1);
    double edge = Math.exp(Math.min(start, 20));
    double growth = Math.exp(step);
    this.reserve = (float) reserve;
    widths[0] = (float) Math.max(edge - reserve, 0);
    float[] logPrices = new float[POINTS];
    logPrices[0] = (float) start;
    for (int k = 1; k < POINTS; k++) {
      widths[k] = (float) (edge * (growth - 1));
      edge *= growth;
      logPrices[k] = (float) (start + (k - 0.5) * step);
    }
    above = new float[calls.length * POINTS];
    for (Call call : calls) {
      float chance = (float) chances[call.row];
      float logMean = (float) (logMeans[call.row] - logUnit);
      float slope = (1f / 6) / Math.max((float) call.bidder.logSd, (float) (step / 3));
      for (int k = 0; k < POINTS; k++) {
        above[call.row * POINTS + k] = chance * normalCdf((logMean - logPrices[k]) * slope);
      }
      if (widths[0] < 1e-3 * this.reserve) { // what the curve puts below the reserve is at it
        above[call.row * POINTS] = chance;
      }
    }
    Arrays.fill(none, 1);
  }

  private static float normalCdf(float sixths) {
    float u = sixths < -0.5f ? 0 : sixths > 0.5f ? 1 : sixths + 0.5f;
    return u * u * (u * u) * (35 + u * (-84 + u * (70 - 20 * u)));
  }

  float chanceOfBid(Call call) {
    return above[call.row * POINTS];
  }

  /** A call's expected reserve, where nobody else bids. */
  float sale(Call call) {
    return reserve * none[0] * chanceOfBid(call);
  }

  /** Its expected bid beyond all the others. */
  float alone(Call call) {
    return integral(call, none);
  }

  /** What it lifts the second price by. */
  float againstOne(Call call) {
    return integral(call, one);
  }

  private float integral(Call call, float[] curve) {
    float sum = 0;
    for (int k = 0; k < POINTS; k++) {
      sum += above[call.row * POINTS + k] * (widths[k] * curve[k]);
    }
    return sum;
  }

  /** Its expected bid, counted only where it wins. It wins half of the ties. */
  float winningBid(Call call) {
    float price = reserve;
    float before = 0;
    float expected = 0;
    for (int k = 0; k < POINTS; k++) {
      price += widths[k];
      float won = price * (none[k] + (k + 1 < POINTS ? none[k + 1] : 1)) * 0.5f;
      expected += above[call.row * POINTS + k] * (won - before);
      before = won;
    }
    return expected;
  }

  /** Counts a call among the picked ones, which are then {@code nPicked}. */
  void add(Call call, boolean isFirstPrice, int nPicked) {
    float independent = 1 - call.overlap;
    float firstCopy = call.overlap - call.secondOverlap;
    for (int k = 0; k < POINTS; k++) {
      float chance = above[call.row * POINTS + k];
      if (!isFirstPrice) {
        float change = independent * (none[k] - one[k]) - firstCopy * (none[k] + perRival * one[k]);
        one[k] = floored(one[k] + chance * change);
      }
      none[k] = floored(none[k] - independent * chance * none[k]);
    }
    perRival = 1f / nPicked;
  }

  private static float floored(float probability) {
    return probability > MIN_PROBABILITY ? probability : MIN_PROBABILITY;
  }
}
