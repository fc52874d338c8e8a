package calloutgym;

import java.math.BigInteger;
import java.util.ArrayList;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.StringJoiner;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/**
 * As much JSON as a shaper's files and the example need, since the JDK has none. Whatever does not
 * fit is an IllegalArgumentException.
 */
public final class Json {
  private static final int MAX_DEPTH = 200;
  private static final Pattern WORD =
      Pattern.compile("true|false|null|-?\\d{1,400}+((?:\\.\\d++)?(?:[eE][+-]?\\d++)?)");
  private static final String ESCAPED = "\"\\/\b\f\n\r\t";
  private static final String ESCAPES = "\"\\/bfnrt";

  private final String text;
  private final Matcher words;
  private int at;

  private Json(String text) {
    this.text = text;
    words = WORD.matcher(text);
  }

  /** Gives a Map in its own order, a List, a String, a Number, a Boolean or null. */
  public static Object parse(String text) {
    Json parser = new Json(text);
    Object value = parser.value(0);
    parser.expect(parser.peek() < 0);
    return value;
  }

  /** The reverse of {@link #parse}, on one line of ASCII. */
  public static String write(Object value) {
    if (value instanceof Map<?, ?> map) {
      StringJoiner items = new StringJoiner(",", "{", "}");
      map.forEach((key, item) -> items.add(write(String.valueOf(key)) + ":" + write(item)));
      return items.toString();
    }
    if (value instanceof List<?> list) {
      StringJoiner items = new StringJoiner(",", "[", "]");
      list.forEach(item -> items.add(write(item)));
      return items.toString();
    }
    if (!(value instanceof String string)) {
      return String.valueOf(value);
    }
    StringBuilder quoted = new StringBuilder("\"");
    for (char letter : string.toCharArray()) {
      boolean isPlain = letter >= ' ' && letter <= '~' && letter != '"' && letter != '\\';
      quoted.append(isPlain ? String.valueOf(letter) : String.format("\\u%04x", (int) letter));
    }
    return quoted.append('"').toString();
  }

  private Object value(int depth) {
    require(depth < MAX_DEPTH, "it is nested too deeply");
    if (take('{')) {
      Map<String, Object> map = new LinkedHashMap<>();
      while (!take('}')) {
        expect((map.isEmpty() || take(',')) && take('"'));
        String key = string();
        expect(take(':'));
        map.put(key, value(depth + 1));
      }
      return map;
    }
    if (take('[')) {
      List<Object> list = new ArrayList<>();
      while (!take(']')) {
        expect(list.isEmpty() || take(','));
        list.add(value(depth + 1));
      }
      return list;
    }
    return take('"') ? string() : word();
  }

  private Object word() {
    expect(words.region(at, text.length()).lookingAt());
    at = words.end();
    String word = words.group();
    if (words.group(1) == null) {
      return word.equals("null") ? null : Boolean.valueOf(word);
    } else if (!words.group(1).isEmpty()) {
      return Double.valueOf(word);
    }
    BigInteger whole = new BigInteger(word);
    return whole.bitLength() < Long.SIZE ? (Object) whole.longValue() : whole;
  }

  private String string() {
    StringBuilder letters = new StringBuilder();
    for (char letter = next(); letter != '"'; letter = next()) {
      if (letter != '\\') {
        letters.append(letter);
      } else if ((letter = next()) == 'u') {
        letters.append((char) Integer.parseInt("" + next() + next() + next() + next(), 16));
      } else {
        expect(ESCAPES.indexOf(letter) >= 0);
        letters.append(ESCAPED.charAt(ESCAPES.indexOf(letter)));
      }
    }
    return letters.toString();
  }

  private char next() {
    expect(at < text.length());
    return text.charAt(at++);
  }

  private int peek() {
    while (at < text.length() && text.charAt(at) <= ' ') {
      at++;
    }
    return at < text.length() ? text.charAt(at) : -1;
  }

  private boolean take(char letter) {
    boolean isNext = peek() == letter;
    at += isNext ? 1 : 0;
    return isNext;
  }

  private void expect(boolean holds) {
    if (!holds) {
      throw new IllegalArgumentException("it is not JSON, at character " + at);
    }
  }

  static void require(boolean holds, String otherwise) {
    if (!holds) {
      throw new IllegalArgumentException(otherwise);
    }
  }

  @SuppressWarnings("unchecked") // the parser makes no other map
  static Map<String, Object> object(Object value) {
    require(value instanceof Map, "an object is missing");
    return (Map<String, Object>) value;
  }

  static String text(Object value) {
    require(value instanceof String, "a text is missing");
    return (String) value;
  }

  static List<Map<String, Object>> objects(Object value) {
    return list(value).stream().map(Json::object).toList();
  }

  static List<String> texts(Object value) {
    return list(value).stream().map(Json::text).toList();
  }

  static double number(Map<String, Object> object, String key, double low, double high) {
    return within(object.get(key), key, low, high);
  }

  static double[] numbers(Map<String, Object> object, String key, double low, double high) {
    return list(object.get(key)).stream().mapToDouble(one -> within(one, key, low, high)).toArray();
  }

  private static List<?> list(Object value) {
    require(value instanceof List, "a list is missing");
    return (List<?>) value;
  }

  private static double within(Object value, String name, double low, double high) {
    double number = value instanceof Number given ? given.doubleValue() : Double.NaN;
    if (!(number >= low && number <= high)) {
      throw new IllegalArgumentException(name + " is not a number within range");
    }
    return number;
  }
}
