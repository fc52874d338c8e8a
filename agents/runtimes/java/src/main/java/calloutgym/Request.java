package calloutgym;

import calloutgym.Feature.Encoded;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collection;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.Set;
import java.util.StringJoiner;
import java.util.UUID;
import java.util.regex.Pattern;

/** One request, as a shaper's model reads it. Nothing that it holds raises an exception. */
final class Request {
  private static final int MAX_UNITS = 100; // further ones are left out
  private static final double MAX_PRICE = 1e30;
  private static final Set<String> NULL_WORDS =
      Set.of("None", "none", "N/A", "n/a", "undefined", "-", "\u2013", "\u2014");
  // An id that was a float has lost digits, and a log refuses it.
  private static final Pattern ROUNDED = Pattern.compile("\\d([.,]\\d+)?[eE]\\+\\d\\d");

  /** An ad unit's values by slot, and its features. It is listed if it is from "ad_units". */
  record Unit(Object[] values, Encoded[] encoded, double floor, boolean isListed) {}

  final List<String> notes = new ArrayList<>(List.of("requests"));
  final List<Candidate> candidates = new ArrayList<>();
  final List<Unit> units = new ArrayList<>();
  final String id;
  final long time;

  private final Model model;
  private final Object[] values;
  private final Map<String, Candidate> byName = new HashMap<>(64);

  Request(Model model, Object fields, Clock clock) {
    this.model = model;
    values = model.vocabulary.pick(fields);
    id = readId(Meaning.textOf(values[Vocabulary.AUCTION_ID]));
    time = clock.read(values[Vocabulary.TIMESTAMP], this);
    Object given = values[Vocabulary.AD_UNITS];
    List<?> listed = listOf(given);
    for (Object own : listed.subList(0, Math.min(listed.size(), MAX_UNITS))) {
      if (own instanceof Map) {
        addUnit(overlaid(model.vocabulary.pick(own)), true);
      }
    }
    if (given != null && units.size() < Math.max(listed.size(), 1)) {
      note("malformed ad_units");
    }
    if (units.isEmpty()) {
      addUnit(values, false);
    }
  }

  private static List<?> listOf(Object given) {
    if (given instanceof Object[] array) {
      return Arrays.asList(array);
    }
    return given instanceof Collection<?> items ? new ArrayList<>(items) : List.of();
  }

  void note(String what) {
    if (what != null && !notes.contains(what)) {
      notes.add(what);
    }
  }

  private String readId(String given) {
    boolean isRounded = given != null && given.contains("+") && ROUNDED.matcher(given).matches();
    if (given != null && !NULL_WORDS.contains(given) && !isRounded) {
      return given;
    }
    note("missing auction_id");
    return UUID.randomUUID().toString();
  }

  /** The request's values stand in for those that a unit lacks. */
  private Object[] overlaid(Object[] own) {
    for (int slot = 0; slot < own.length; slot++) {
      own[slot] = own[slot] != null || slot == Vocabulary.AD_UNIT ? own[slot] : values[slot];
    }
    return own;
  }

  private void addUnit(Object[] own, boolean isListed) {
    double floor = floorOf(Meaning.of(own[Vocabulary.RESERVE]));
    Encoded[] encoded = new Encoded[model.features.length];
    for (int at = 0; at < encoded.length; at++) {
      Feature feature = model.features[at];
      Object given = own[feature.slot];
      encoded[at] = switch (feature.source) {
        case UNIT -> feature.read(given);
        case FLOOR -> feature.encode(floor * model.priceScale);
        case CLOCK -> given == null ? feature.fromClock(time) : feature.read(given);
        case SEGMENT -> feature.category(segmentOf(own));
        default -> null;
      };
      note(encoded[at] == null ? null : encoded[at].fault());
    }
    units.add(new Unit(own, encoded, floor, isListed));
  }

  private double floorOf(Object meaning) {
    if (meaning instanceof Double floor && floor >= 0) {
      if (Math.max(floor, floor * model.priceScale) <= MAX_PRICE) {
        return floor;
      }
    }
    note(meaning != null ? "malformed floor" : model.hasFloors ? "missing floor" : null);
    return 0;
  }

  private String segmentOf(Object[] own) {
    StringJoiner name = new StringJoiner(" / ");
    for (int slot : model.vocabulary.segmentSlots(own)) {
      name.add(Objects.requireNonNullElse(Meaning.textOf(own[slot]), "(none)"));
    }
    return name.toString();
  }

  void addCandidates(Map<?, ?> bidders, Collection<?> today, Collection<?> mustCall) {
    for (Map.Entry<?, ?> bidder : (bidders == null ? Map.of() : bidders).entrySet()) {
      int before = candidates.size();
      if (candidateNamed(bidder.getKey(), bidder.getValue()) == null) {
        note("malformed bidder");
      } else if (candidates.size() == before) {
        note("repeated bidder");
      }
    }
    mark(today, false, "today not in bidders");
    mark(mustCall, true, "must_call not in bidders");
    note(today == null && model.readsToday ? "missing today" : null);
    for (Candidate candidate : candidates) {
      candidate.isToday |= today == null;
      note(candidate.bidder == model.stranger ? "unknown bidder" : null);
      encode(candidate);
    }
  }

  private void mark(Collection<?> names, boolean isMust, String ifAbsent) {
    int before = candidates.size();
    for (Object name : names == null ? List.of() : names) {
      Candidate candidate = candidateNamed(name, null);
      if (candidate != null) {
        candidate.isToday = true;
        candidate.isMust |= isMust;
      }
    }
    note(candidates.size() > before ? ifAbsent : null);
  }

  /** It adds the candidate if it is not there yet, and gives null for a malformed name. */
  private Candidate candidateNamed(Object given, Object features) {
    Bidder bidder = given instanceof String ? model.bidders.get(given) : null;
    String name = bidder != null ? (String) given : Meaning.textOf(given);
    if (name == null) {
      return null;
    }
    String folded = bidder != null ? bidder.folded : Meaning.fold(name);
    Candidate candidate = byName.get(folded);
    if (candidate == null) {
      bidder = bidder != null ? bidder : model.bidders.getOrDefault(folded, model.stranger);
      long key = bidder == model.stranger ? Coins.hash(name) : bidder.key;
      String spelled = given instanceof String text ? text : name;
      candidate = new Candidate(spelled, folded, bidder, key, features);
      byName.put(folded, candidate);
      candidates.add(candidate);
    }
    return candidate;
  }

  private void encode(Candidate candidate) {
    candidate.encoded = new Encoded[model.features.length];
    for (int at = 0; at < model.features.length; at++) {
      Feature feature = model.features[at];
      if (feature.source == Feature.Source.BIDDER) {
        candidate.encoded[at] = feature.read(ownValue(feature, candidate.features));
        note(candidate.encoded[at].fault());
      } else if (feature.isOfBidder) {
        boolean isSet =
            feature.source == Feature.Source.TODAY ? candidate.isToday : candidate.isMust;
        candidate.encoded[at] = feature.encode(isSet ? 1 : 0);
      }
    }
  }

  private Object ownValue(Feature feature, Object features) {
    if (features instanceof Map<?, ?> map) {
      for (Map.Entry<?, ?> entry : map.entrySet()) { // a sorted map may refuse a String as a key
        if (feature.name.equals(Vocabulary.keyOf(entry))) {
          return entry.getValue();
        }
      }
    }
    Object respelled = model.vocabulary.pick(features)[feature.slot];
    return respelled != null ? respelled : values[feature.slot];
  }
}
