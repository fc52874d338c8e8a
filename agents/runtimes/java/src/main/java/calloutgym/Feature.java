package calloutgym;

import java.text.Normalizer;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;

/** Cuts one feature's values into levels. The level after the last stands for a missing value. */
final class Feature {
  /** The level, or the place of a bidder, that the fit did not meet. */
  static final int UNSEEN = -1;

  private static final float NO_NUMBER = -1e30f; // what the trees see for a missing number
  private static final long HOUR = 3_600_000_000_000L;

  /** Where the value comes from. The clock stands in only where a request has none. */
  enum Source {
    UNIT,
    FLOOR,
    CLOCK,
    SEGMENT,
    BIDDER,
    TODAY,
    MUST_CALL
  }

  /** One value as a model reads it, as it is logged, and what was wrong with it. */
  record Encoded(int level, float input, Object logged, String fault) {}

  final String name;
  final Source source;
  final int slot;
  final boolean isCategory;
  final boolean isOfBidder;
  final int missingLevel;
  final double[] values;

  private final boolean isWhole;
  private final boolean isHour;
  private final int otherLevel; // of a text that the fit did not meet
  private final Map<Object, Encoded> levels = new HashMap<>(); // by text, and by what that means

  Feature(Map<String, Object> stored, Map<String, Object> columns, Vocabulary vocabulary) {
    name = Json.text(stored.get("name"));
    source = sourceOf(name, columns);
    slot = vocabulary.slotOf(name);
    isOfBidder = source.compareTo(Source.BIDDER) >= 0;
    isHour = Vocabulary.plain(name).equals("hour");
    String kind = Json.text(stored.get("kind"));
    isCategory = kind.equals("category");
    isWhole = kind.equals("whole");
    List<String> texts = Json.texts(stored.get("texts"));
    values = Json.numbers(stored, "values", -1e308, 1e308);
    Arrays.setAll(values, at -> values[at] + 0.0); // a binary search tells -0 from 0
    boolean isSorted = texts.isEmpty() && (isWhole || kind.equals("binned"));
    for (int at = 1; at < values.length; at++) {
      isSorted &= values[at - 1] < values[at];
    }
    Json.require(isCategory ? values.length == 0 : isSorted, "the levels do not fit " + name);
    missingLevel = texts.size() + values.length + (isCategory || isWhole ? 0 : 1);
    otherLevel = name.equals("segment") ? texts.indexOf("(other)") : UNSEEN;
    for (int level = 0; level < texts.size(); level++) {
      Encoded encoded = new Encoded(level, 0, texts.get(level), null);
      levels.put(texts.get(level), encoded);
      if (Meaning.of(texts.get(level)) instanceof Double number) {
        levels.put(number + 0.0, encoded);
      }
    }
  }

  private static Source sourceOf(String name, Map<String, Object> columns) {
    if (Vocabulary.roleOf(name).equals("reserve")) {
      return Source.FLOOR;
    } else if (name.equals("called_today")) {
      return Source.TODAY;
    } else if (name.equals("must_call")) {
      return Source.MUST_CALL;
    } else if (Json.texts(columns.get("bidder_features")).contains(name)) {
      return Source.BIDDER;
    } else if (name.equals("segment") && !Json.texts(columns.get("features")).contains(name)) {
      return Source.SEGMENT;
    }
    return List.of("hour", "weekday").contains(Vocabulary.plain(name)) ? Source.CLOCK : Source.UNIT;
  }

  Encoded read(Object given) {
    Encoded known = given instanceof String ? levels.get(given) : null;
    if (known != null) {
      return known;
    }
    Object meaning = Meaning.of(given);
    if (meaning instanceof Double number) {
      return encode(number);
    }
    if (meaning instanceof String text && isCategory) {
      return category(Normalizer.normalize(text, Normalizer.Form.NFC));
    }
    String fault = (meaning == null ? "missing " : "malformed ") + name;
    return new Encoded(missingLevel, NO_NUMBER, null, fault);
  }

  Encoded encode(double given) {
    double number = given + 0.0; // so that -0 is 0
    if (isCategory) {
      return category(number);
    }
    int found = Arrays.binarySearch(values, number);
    int level = found >= 0 ? found : isWhole ? UNSEEN : -found - 1;
    return new Encoded(level, (float) Math.min(Math.max(number, -1e30), 1e30), number, null);
  }

  Encoded category(Object meaning) {
    Encoded known = levels.get(meaning);
    return known != null ? known : new Encoded(otherLevel, 0, meaning, "unknown " + name);
  }

  /** The hour or the weekday in UTC, with Monday as 0. */
  Encoded fromClock(long nanoseconds) {
    long hours = nanoseconds / HOUR;
    return encode(isHour ? hours % 24 : (hours / 24 + 3) % 7);
  }
}
