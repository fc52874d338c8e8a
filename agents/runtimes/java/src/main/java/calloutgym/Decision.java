package calloutgym;

import java.time.Instant;
import java.time.ZoneOffset;
import java.time.format.DateTimeFormatter;
import java.util.ArrayList;
import java.util.HashSet;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Set;

/** Whom to call on one request. */
public final class Decision {
  private static final DateTimeFormatter TIME =
      DateTimeFormatter.ofPattern("uuuu-MM-dd'T'HH:mm:ss.SSSSSS'Z'", Locale.ROOT)
          .withZone(ZoneOffset.UTC);

  private final Model model;
  private final double traffic;
  private final Request request;
  private final boolean isShaped;
  private final boolean isHoldout;
  private final double holdoutProbability;
  private final List<String> called;

  Decision(
      Shaper.Version version, Request request, boolean isShaped, boolean isHoldout, double chance) {
    model = version.model();
    traffic = version.traffic();
    holdoutProbability = chance;
    this.request = request;
    this.isShaped = isShaped;
    this.isHoldout = isHoldout;
    List<String> names = new ArrayList<>();
    for (Candidate candidate : request.candidates) {
      if (candidate.isCalled(isHoldout)) {
        names.add(candidate.given);
      }
    }
    called = List.copyOf(names);
  }

  /** The bidders to call, in the order in which they were given. */
  public List<String> called() {
    return called;
  }

  /** Each candidate's chance of a call outside the holdout, after pacing. */
  public Map<String, Double> probabilities() {
    Map<String, Double> chances = new LinkedHashMap<>();
    request.candidates.forEach(candidate -> chances.put(candidate.given, candidate.chance));
    return chances;
  }

  /** Whether the request was drawn to call everyone, as far as quotas allow. */
  public boolean isHoldout() {
    return isHoldout;
  }

  /** The chance of that draw. */
  public double holdoutProbability() {
    return holdoutProbability;
  }

  /** Whether the shaper decided. If not, exactly today's calls are made. */
  public boolean isShaped() {
    return isShaped;
  }

  /**
   * The rows to log, one for each ad unit and candidate. Put "bid" on each row whose bidder bids,
   * and keep all the rows.
   */
  public List<Map<String, Object>> rows() {
    List<Map<String, Object>> rows = new ArrayList<>();
    Set<String> taken = new HashSet<>();
    for (Request.Unit unit : request.units) {
      Map<String, Object> shared = sharedColumns(unit);
      String number = String.valueOf(taken.size() + 1);
      String name = Meaning.textOf(unit.values()[Vocabulary.AD_UNIT]);
      name = name == null && unit.isListed() ? number : name;
      while (!taken.add(name)) { // in a log, two of one name would be one auction
        name += "-" + number;
      }
      if (name != null) {
        shared.put("ad_unit", name);
      }
      request.candidates.forEach(candidate -> rows.add(rowOf(candidate, shared)));
    }
    return rows;
  }

  private Map<String, Object> sharedColumns(Request.Unit unit) {
    Map<String, Object> columns = new LinkedHashMap<>();
    columns.put("auction_id", request.id);
    columns.put("timestamp", TIME.format(Instant.EPOCH.plusNanos(request.time)));
    columns.put("reserve", unit.floor());
    columns.put("holdout", isHoldout);
    columns.put("holdout_probability", holdoutProbability);
    columns.put("shaped", isShaped);
    columns.put("shaped_probability", traffic);
    if (model.format > 1) { // format 1 may have no id, and may have guessed its auction
      columns.put("shaper_id", model.id);
      columns.put("auction_type", model.isFirstPrice ? "first_price" : "second_price");
    }
    for (int at = 0; at < model.features.length; at++) {
      Feature feature = model.features[at];
      if (feature.source == Feature.Source.SEGMENT) {
        for (int slot : model.vocabulary.segmentSlots(unit.values())) {
          columns.put(model.vocabulary.nameOf(slot), Meaning.textOf(unit.values()[slot]));
        }
      } else if (!feature.isOfBidder && feature.source != Feature.Source.FLOOR) {
        columns.put(feature.name, unit.encoded()[at].logged());
      }
    }
    return columns;
  }

  private Map<String, Object> rowOf(Candidate candidate, Map<String, Object> shared) {
    Map<String, Object> row = new LinkedHashMap<>(shared);
    row.put("bidder", candidate.given);
    row.put("status", candidate.isCalled(isHoldout) ? null : "not_called");
    row.put("bid", null);
    row.put("call_probability", candidate.chance);
    row.put("holdout_call_probability", candidate.inHoldout);
    row.put("called_today", candidate.isToday);
    row.put("must_call", candidate.isMust);
    for (int at = 0; at < model.features.length; at++) {
      if (model.features[at].source == Feature.Source.BIDDER) {
        row.put(model.features[at].name, candidate.encoded[at].logged());
      }
    }
    return row;
  }
}
