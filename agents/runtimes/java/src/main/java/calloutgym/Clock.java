package calloutgym;

import java.time.DateTimeException;
import java.time.Instant;
import java.time.LocalDateTime;
import java.time.OffsetDateTime;
import java.time.ZoneOffset;
import java.time.temporal.ChronoField;
import java.time.temporal.TemporalAccessor;
import java.util.Date;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/** The time of each request, in Unix nanoseconds. */
final class Clock {
  private static final long NONE = -1;
  private static final long SECOND = 1_000_000_000;
  private static final long LAST = 9_200_000_000L * SECOND; // nanoseconds overflow in 2262
  private static final Pattern ISO =
      Pattern.compile("(\\d{4}-\\d\\d-\\d\\d)(?:[T ]([\\d:.]+) ?(Z|[+-][\\d:]+)?)?");
  private static final Pattern COMPACT =
      Pattern.compile("^(\\d{4})(\\d\\d)(\\d\\d)T(\\d\\d)(\\d\\d)(\\d\\d)");

  private volatile long offset = System.currentTimeMillis() * 1_000_000 - System.nanoTime();

  /** It falls back on the time of the request before, and what has passed since. */
  long read(Object given, Request request) {
    long now = nanosecondsOf(given);
    if (now == NONE) {
      request.note(given == null ? "missing timestamp" : "malformed timestamp");
      return Math.min(offset + System.nanoTime(), LAST);
    }
    offset = now - System.nanoTime();
    return now;
  }

  private static long nanosecondsOf(Object given) {
    if (given instanceof Long || given instanceof Integer) {
      return unixTime(((Number) given).longValue(), 0);
    }
    if (given instanceof Date date) {
      return nanosecondsOf(Instant.ofEpochMilli(date.getTime()));
    }
    if (given instanceof LocalDateTime inUtc) {
      return nanosecondsOf(inUtc.atOffset(ZoneOffset.UTC));
    }
    if (given instanceof TemporalAccessor moment
        && moment.isSupported(ChronoField.INSTANT_SECONDS)) {
      Instant instant = Instant.from(moment);
      long seconds = instant.getEpochSecond();
      return seconds >= 0 && seconds < LAST / SECOND ? seconds * SECOND + instant.getNano() : NONE;
    }
    Object meaning = given instanceof Boolean ? null : Meaning.of(given);
    if (meaning instanceof Double number) {
      return number < 0 ? NONE : unixTime(number.longValue(), number % 1);
    }
    try {
      return meaning instanceof String text ? parse(text) : NONE;
    } catch (DateTimeException | NumberFormatException malformed) {
      return NONE;
    }
  }

  private static long parse(String text) {
    Matcher parts = ISO.matcher(COMPACT.matcher(text).replaceFirst("$1-$2-$3T$4:$5:$6"));
    if (!parts.matches()) {
      return unixTime(Long.parseLong(text), 0);
    }
    String time = parts.group(2) == null ? "00:00" : parts.group(2);
    ZoneOffset zone = ZoneOffset.of(parts.group(3) == null ? "Z" : parts.group(3));
    return nanosecondsOf(OffsetDateTime.of(LocalDateTime.parse(parts.group(1) + "T" + time), zone));
  }

  /** The size tells the unit. */
  private static long unixTime(long whole, double fraction) {
    long unit = whole < 1e11 ? SECOND : whole < 1e14 ? 1_000_000 : whole < 1e17 ? 1000 : 1;
    long microseconds = (long) Math.rint(fraction * unit / 1000);
    return whole >= 0 && whole < LAST / unit ? whole * unit + 1000 * microseconds : NONE;
  }
}
