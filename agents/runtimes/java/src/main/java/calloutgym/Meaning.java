package calloutgym;

import java.math.BigDecimal;
import java.nio.charset.StandardCharsets;
import java.util.Locale;
import java.util.Set;
import java.util.UUID;
import java.util.regex.Pattern;

/** What one value of a request stands for, as callout-gym would read it in a log. */
final class Meaning {
  static final Object MALFORMED = new Object();

  private static final double MAX_EXACT = 0x1p53; // a longer whole number is an id
  private static final Set<String> MISSING = Set.of(
      "", "NULL", "null", "Null", "(null)", "(NULL)", "[NULL]", "\\N", "#N/A", "<NA>", "NaN", "nan",
      "NaT", "inf", "-inf", "Infinity", "-Infinity");
  private static final Pattern DECIMAL =
      Pattern.compile("[+-]?(\\d++\\.?\\d*+|\\.\\d++)([eE][+-]?\\d{1,3})?");
  private static final Pattern WITH_THOUSANDS =
      Pattern.compile("-?[1-9]\\d{0,2}(,\\d{3})++(\\.\\d++)?");
  private static final Pattern WHOLE = Pattern.compile("[+-]?\\d++");

  private Meaning() {}

  /** A finite Double, a String, null if it is missing, or {@link #MALFORMED}. */
  static Object of(Object given) {
    if (given instanceof Long || given instanceof Integer) {
      double number = ((Number) given).doubleValue();
      return Math.abs(number) < MAX_EXACT ? (Object) number : given.toString();
    }
    if (given instanceof Double number) {
      return Double.isFinite(number) ? number : null;
    }
    if (given instanceof Boolean flag) {
      return flag ? 1.0 : 0.0;
    }
    if (given instanceof byte[] bytes) {
      return ofText(trim(new String(bytes, StandardCharsets.UTF_8)));
    }
    boolean isScalar = given instanceof CharSequence || given instanceof Number
        || given instanceof Character || given instanceof Enum || given instanceof UUID;
    return isScalar ? ofText(trim(given.toString())) : given == null ? null : MALFORMED;
  }

  private static Object ofText(String text) {
    if (MISSING.contains(text)) {
      return null;
    }
    if (text.equalsIgnoreCase("true") || text.equalsIgnoreCase("false")) {
      return text.equalsIgnoreCase("true") ? 1.0 : 0.0;
    }
    boolean mayBeNumber = true;
    for (int at = 0; at < text.length(); at += Character.charCount(text.codePointAt(at))) {
      int letter = text.codePointAt(at);
      if (letter >= Character.MIN_SURROGATE && letter <= Character.MAX_SURROGATE) {
        return MALFORMED; // half of a pair cannot be written to a log
      }
      mayBeNumber = mayBeNumber && "0123456789+-.,eE".indexOf(letter) >= 0;
    }
    if (!mayBeNumber) {
      return text;
    }
    boolean hasThousands = text.contains(",") && WITH_THOUSANDS.matcher(text).matches();
    String digits = hasThousands ? text.replace(",", "") : text;
    if (!DECIMAL.matcher(digits).matches()) {
      return text;
    }
    double number = Double.parseDouble(digits);
    boolean isId = Math.abs(number) >= MAX_EXACT && WHOLE.matcher(digits).matches();
    return isId || Double.isInfinite(number) ? digits : (Object) number;
  }

  /** An id or a name as a log would hold it, or null if it is missing or malformed. */
  static String textOf(Object given) {
    Object meaning = of(given);
    if (meaning == null || meaning == MALFORMED) {
      return null;
    }
    if (given instanceof byte[] bytes) {
      return trim(new String(bytes, StandardCharsets.UTF_8));
    }
    if (given instanceof Double number) {
      boolean isExact = Math.abs(number) < MAX_EXACT;
      return isExact ? BigDecimal.valueOf(number).toPlainString()
                     : String.format(Locale.ROOT, "%e", number);
    }
    return given instanceof Boolean flag ? (flag ? "True" : "False") : trim(given.toString());
  }

  static String trim(String text) {
    int start = 0;
    int stop = text.length();
    while (start < stop && isPadding(text.charAt(start))) {
      start++;
    }
    while (start < stop && isPadding(text.charAt(stop - 1))) {
      stop--;
    }
    return text.substring(start, stop);
  }

  private static boolean isPadding(char letter) {
    return Character.isWhitespace(letter) || Character.isSpaceChar(letter)
        || "\0\u0085\u200b\ufeff".indexOf(letter) >= 0;
  }

  /** A name without letter case and outer spaces, which do not make a new bidder. */
  static String fold(String name) {
    return trim(name).toUpperCase(Locale.ROOT).toLowerCase(Locale.ROOT);
  }
}
