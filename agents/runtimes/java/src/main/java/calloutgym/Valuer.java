package calloutgym;

import java.util.Arrays;
import java.util.Comparator;

/** From a request to each candidate's chance of a call, before pacing. */
final class Valuer {
  static final double RAMP =
      0.1; // a chance rises from 0 to 1 over this range of log(value / price)
  static final double TIE_BREAK = 1e-6;

  private static final double LOWEST = Math.exp(1 - Bidder.LOG_LIMIT);
  private static final Comparator<Call> BY_PLACE =
      Comparator.comparingInt(call -> call.bidder.place);

  private Valuer() {}

  static void setChances(Model model, Request request) {
    Call[] calls = new Call[request.candidates.size()];
    int count = 0;
    for (Candidate candidate : request.candidates) {
      if (model.exploration >= 0 && !candidate.isToday) {
        candidate.chance = Math.min(candidate.bidder.floor, model.exploration);
      } else {
        calls[count++] = new Call(candidate);
      }
    }
    calls = Arrays.copyOf(calls, count);
    Arrays.sort(calls, BY_PLACE);
    if (count > 0) {
      value(model, request, calls);
    }
    for (Call call : calls) {
      call.candidate.chance = call.candidate.isMust ? 1 : chanceOf(call);
    }
    for (Candidate candidate : request.candidates) {
      candidate.inHoldout = Math.max(candidate.chance, candidate.bidder.holdoutFloor);
    }
  }

  private static double chanceOf(Call call) {
    double value = call.worth > LOWEST ? Math.min(call.worth, 1 / LOWEST) : LOWEST;
    if (value <= call.bidder.leastValue) {
      return call.bidder.floor;
    }
    double chance = 0.5 + (Math.log(value) - call.bidder.logPrice) * (1 / RAMP);
    return Math.min(Math.max(chance, call.bidder.floor), 1);
  }

  /** Sets each call's worth, in the unit of the bids. */
  private static void value(Model model, Request request, Call[] calls) {
    int nUnits = request.units.size();
    double[][] chances = new double[nUnits][];
    double[][] logMeans = new double[nUnits][];
    double logUnit = Double.NEGATIVE_INFINITY;
    for (int at = 0; at < nUnits; at++) {
      Request.Unit unit = request.units.get(at);
      chances[at] = model.chance.scores(unit, calls);
      logMeans[at] = model.size.scores(unit, calls);
      logUnit = Math.max(logUnit, Math.log(unit.floor() * model.priceScale + 1e-300));
      for (int row = 0; row < calls.length; row++) {
        Bidder bidder = calls[row].bidder;
        calls[row].row = row;
        chances[at][row] = bidder == model.stranger ? 0 : 1 / (1 + Math.exp(-chances[at][row]));
        logMeans[at][row] += model.commonSd * model.commonSd / 2;
        logUnit = Math.max(logUnit, logMeans[at][row]);
        if (!model.countsRivals) {
          double logBid =
              Math.min(logMeans[at][row] + bidder.logSd * bidder.logSd / 2, Bidder.LOG_LIMIT);
          calls[row].worth += bidder.weight * chances[at][row] * Math.exp(logBid);
        }
      }
    }
    if (!model.countsRivals) {
      return;
    }
    double scale = Math.exp(logUnit);
    Grid[] grids = new Grid[nUnits];
    for (int at = 0; at < nUnits; at++) {
      double reserve = request.units.get(at).floor() * model.priceScale / scale;
      grids[at] = new Grid(calls, chances[at], logMeans[at], logUnit, reserve);
    }
    new Picker(model, grids, calls.clone()).pickAll(scale);
    for (Call call : calls) {
      call.worth = scale * (call.worth + TIE_BREAK * call.tieBreak);
    }
  }
}
