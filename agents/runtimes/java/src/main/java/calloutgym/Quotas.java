package calloutgym;

import java.math.BigDecimal;
import java.util.HashMap;
import java.util.Locale;
import java.util.Map;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/** The most calls by bidder in a window, whose length is in nanoseconds or in requests. */
record Quotas(Map<String, Long> calls, long length, boolean isByClock) {
  private static final double LONGEST = 1e17; // so that twenty times a window fits in 64 bits
  private static final Pattern DURATION =
      Pattern.compile("\\s*(\\d{1,9}(?:\\.\\d{1,9})?)\\s*(ms|s|min|m|h|d)\\s*");
  private static final Map<String, Double> UNITS =
      Map.of("ms", 1e6, "s", 1e9, "min", 60e9, "m", 60e9, "h", 3600e9, "d", 86400e9);

  /** Null gives null. */
  static Quotas of(Object given) {
    if (given == null) {
      return null;
    }
    Map<String, Object> stored = Json.object(given);
    Map<String, Object> byName = Json.object(stored.get("calls"));
    Map<String, Long> calls = new HashMap<>();
    byName.keySet().forEach(name -> calls.put(name, (long) Json.number(byName, name, 0, 1e19)));
    if (!(stored.get("window") instanceof String text)) {
      return new Quotas(calls, (long) Json.number(stored, "window", 1, LONGEST), false);
    }
    Matcher parts = DURATION.matcher(text.toLowerCase(Locale.ROOT));
    Json.require(parts.matches(), "the window " + text + " is no duration");
    BigDecimal length =
        new BigDecimal(parts.group(1)).multiply(new BigDecimal(UNITS.get(parts.group(2))));
    Json.require(
        length.doubleValue() >= 1 && length.doubleValue() <= LONGEST, "the window is out of range");
    return new Quotas(calls, length.longValue(), true);
  }
}
