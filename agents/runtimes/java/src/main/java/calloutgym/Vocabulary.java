package calloutgym;

import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Map;

/** Finds a shaper's columns in a request, under any of a log's names for them. Each has a slot. */
final class Vocabulary {
  static final int AUCTION_ID = 0;
  static final int AD_UNIT = 1;
  static final int AD_UNITS = 2;
  static final int TIMESTAMP = 3;
  static final int RESERVE = 4;
  static final int SEGMENT = 5;

  private static final Map<String, List<String>> ALIASES = Map.of(
      "auction_id", List.of("auction_id", "auction", "request_id"), "ad_unit",
      List.of("ad_unit", "ad_unit_code", "imp_id"), "timestamp",
      List.of("timestamp", "time", "ts", "date", "datetime"), "reserve",
      List.of("reserve", "floor", "bid_floor", "floor_price", "reserve_price"));

  private record Spelling(int slot, int rank) {}

  private final List<String> names = new ArrayList<>();
  private final List<String[]> paths = new ArrayList<>(); // for names such as "device.geo.country"
  private final Map<String, List<Spelling>> spellings = new HashMap<>();
  private final Map<String, Object> renamed;
  private final int[] segmentBy;

  /** {@code renamed} has the names that the user gave our columns. */
  Vocabulary(Map<String, Object> renamed, List<String> segmentBy) {
    this.renamed = renamed;
    List.of("auction_id", "ad_unit", "ad_units", "timestamp", "reserve", "segment")
        .forEach(this::slotOf);
    this.segmentBy = segmentBy.stream().mapToInt(this::slotOf).toArray();
  }

  /** It adds the name if it is new. */
  int slotOf(String name) {
    if (!names.contains(name)) {
      String role = roleOf(name);
      List<String> others =
          new ArrayList<>(List.of(name, Json.text(renamed.getOrDefault(role, name))));
      others.addAll(ALIASES.getOrDefault(role, List.of()));
      for (int rank = 0; rank < 2 * others.size(); rank++) {
        String other = others.get(rank / 2);
        spellings.computeIfAbsent(rank % 2 == 0 ? other : plain(other), unused -> new ArrayList<>())
            .add(new Spelling(names.size(), 2 * rank));
      }
      names.add(name);
      paths.add(name.split("\\.", -1));
    }
    return names.indexOf(name);
  }

  String nameOf(int slot) {
    return names.get(slot);
  }

  /** The slots whose values name a request's segment. */
  int[] segmentSlots(Object[] values) {
    return segmentBy.length == 0 || values[SEGMENT] != null ? new int[] {SEGMENT} : segmentBy;
  }

  /** Each slot's value, from the key that spells it best. */
  Object[] pick(Object given) {
    Object[] values = new Object[names.size()];
    if (!(given instanceof Map<?, ?> map)) {
      return values;
    }
    int[] ranks = new int[values.length];
    Arrays.fill(ranks, Integer.MAX_VALUE);
    for (Map.Entry<?, ?> entry : map.entrySet()) {
      String key = keyOf(entry);
      for (int isPlain = 0; isPlain < 2 && key != null; isPlain++) {
        for (Spelling one : spellings.getOrDefault(isPlain == 0 ? key : plain(key), List.of())) {
          if (one.rank() + isPlain < ranks[one.slot()]) {
            ranks[one.slot()] = one.rank() + isPlain;
            values[one.slot()] = entry.getValue();
          }
        }
      }
    }
    for (int slot = 0; slot < values.length; slot++) {
      if (paths.get(slot).length > 1 && ranks[slot] == Integer.MAX_VALUE) {
        values[slot] = map;
        for (String key : paths.get(slot)) {
          values[slot] = valueIn(values[slot], key);
        }
      }
    }
    return values;
  }

  /** The name in a key that is a String or an enum, and else null. */
  static String keyOf(Map.Entry<?, ?> entry) {
    Object key = entry.getKey();
    return key instanceof String || key instanceof Enum ? key.toString() : null;
  }

  private static Object valueIn(Object holder, String key) {
    for (Map.Entry<?, ?> entry : (holder instanceof Map<?, ?> map ? map : Map.of()).entrySet()) {
      if (key.equals(keyOf(entry))) {
        return entry.getValue();
      }
    }
    return null;
  }

  static String roleOf(String name) {
    for (List<String> names : ALIASES.values()) {
      if (names.stream().map(Vocabulary::plain).anyMatch(plain(name)::equals)) {
        return names.get(0);
      }
    }
    return name;
  }

  /** A name without case, punctuation or a unit: "Bid Floor (USD)" is "bidfloor". */
  static String plain(String name) {
    int open = name.lastIndexOf('(');
    int stop = open >= 0 && name.stripTrailing().endsWith(")") ? open : name.length();
    StringBuilder kept = new StringBuilder(stop);
    for (int at = 0; at < stop; at++) {
      if (Character.isLetterOrDigit(name.charAt(at))) {
        kept.append(Character.toLowerCase(name.charAt(at)));
      }
    }
    return kept.isEmpty() ? name : kept.toString();
  }
}
