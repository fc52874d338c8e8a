import calloutgym.Decision;
import calloutgym.Json;
import calloutgym.Shaper;
import calloutgym.ShaperException;
import java.io.IOException;
import java.math.BigDecimal;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.MessageDigest;
import java.time.DayOfWeek;
import java.time.Instant;
import java.time.LocalDate;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collections;
import java.util.Date;
import java.util.HashMap;
import java.util.HexFormat;
import java.util.LinkedHashSet;
import java.util.List;
import java.util.Map;
import java.util.Random;
import java.util.TreeMap;
import java.util.concurrent.Callable;
import java.util.concurrent.ConcurrentSkipListSet;
import java.util.concurrent.Executors;
import java.util.concurrent.atomic.AtomicLong;
import java.util.function.UnaryOperator;

/** The library's tests, which need no framework: {@code java -cp out Checks [FUZZ_ROUNDS]}. */
public final class Checks {
  private static final Path FORMATS = Path.of("../../../tests/formats");
  private static final Path SCRATCH = Path.of("out", "scratch");
  private static final List<String> FILES =
      List.of("shaper.json", "effects.json", "chance.txt", "size.txt", "vectors.json");
  private static final Map<String, ?> BIDDERS =
      new TreeMap<>(Map.of("dsp00", Map.of("user_matched", true), "dsp01", Map.of()));

  private Checks() {}

  public static void main(String[] arguments) throws Exception {
    Files.createDirectories(SCRATCH);
    theManualsHandlerLogsEveryCandidate();
    aBadFolderIsRefusedByCauseAndTheOldShaperGoesOn();
    aQuotaHoldsAcrossThreadsAndReloads();
    aServersOwnTypesAreReadAsThePlainOnes();
    noValueThrowsOrSpoilsTheLog();
    aDamagedFileGivesOnlyOurException(arguments.length > 0 ? Integer.parseInt(arguments[0]) : 500);
    System.out.println("ok");
  }

  private static void check(boolean holds, Object otherwise) {
    if (!holds) {
      throw new AssertionError(otherwise);
    }
  }

  private static String digest(String text) throws Exception {
    byte[] bytes = text.getBytes(StandardCharsets.UTF_8);
    return HexFormat.of().formatHex(MessageDigest.getInstance("SHA-256").digest(bytes));
  }

  /** A copy of a sample with one file changed. With {@code vouch}, its hash follows. */
  private static Path edited(String sample, String name, boolean vouch, UnaryOperator<String> edit)
      throws Exception {
    String before = Files.readString(FORMATS.resolve(sample).resolve(name));
    String after = edit.apply(before);
    for (String file : FILES) {
      String text = Files.readString(FORMATS.resolve(sample).resolve(file));
      text = vouch ? text.replace(digest(before), digest(after)) : text;
      Files.writeString(SCRATCH.resolve(file), file.equals(name) ? after : text);
    }
    return SCRATCH;
  }

  private static Map<String, Object> requestAt(long number) {
    long time = 1_767_225_600_000L + number;
    return new HashMap<>(Map.of("auction_id", number, "timestamp", time, "floor", 0.1));
  }

  private static void theManualsHandlerLogsEveryCandidate() throws IOException {
    List<String> rows = new ArrayList<>();
    Shaper shaper = Shaper.load(FORMATS.resolve("shaper-1"), 0, 1);
    new Handler(shaper, row -> rows.add(row.get("status") + " " + row.get("bid")))
        .handle(new Handler.Auction("a1", "DE", 0.4, 0), BIDDERS, List.of("dsp00"), List.of("x"));
    check(rows.equals(List.of("null 1.25", "not_called null", "null null")), rows);
  }

  private static void aBadFolderIsRefusedByCauseAndTheOldShaperGoesOn() throws Exception {
    UnaryOperator<String> onWindows = text -> "\ufeff" + text.replace("\n", "\r\n");
    Shaper shaper = Shaper.load(edited("shaper-2-filter", "chance.txt", false, onWindows), 1, 1);
    Map<String, Double> before = shaper.decide(requestAt(1), BIDDERS).probabilities();
    String[][] faults = {
        {"shaper.json", "\"format_version\": 2", "\"format_version\": 3", "newer format 3"},
        {"shaper.json", "(?s)\"bidders.*", "", "shaper.json is missing or damaged (it is not JSON"},
        {"shaper.json", "\"quotas\"", "\"quota\"", "lacks quotas"},
        {"shaper.json", "\"key\": \"", "\"key\": \"0", "otherwise than vectors.json says"},
        {"shaper.json", "second_price", "first_price", "has the probability"},
        {"effects.json", "0", "1", "effects.json is missing or damaged (it is not the file"},
        {"chance.txt", "(?s)Tree=1.*", "", "chance.txt is missing or damaged"},
        {"vectors.json", "\\{", "[".repeat(100_000), "nested too deeply"},
        {"vectors.json", "\"called\": \\[", "\"called\": [\"x\", ", "the calls are"},
    };
    for (String[] fault : faults) {
      UnaryOperator<String> edit = text -> text.replaceFirst(fault[1], fault[2]);
      try {
        shaper.reload(edited("shaper-2-replacement", fault[0], false, edit), 1);
        check(false, "it was taken in spite of: " + fault[3]);
      } catch (ShaperException refusal) {
        check(refusal.getMessage().contains(fault[3]), refusal.getMessage());
      }
    }
    check(shaper.decide(requestAt(1), BIDDERS).probabilities().equals(before), before);
  }

  private static void aQuotaHoldsAcrossThreadsAndReloads() throws Exception {
    String quota = "\"quotas\": {\"calls\": {\"DSP00\": 100}, \"window\": \"1s\"}";
    UnaryOperator<String> edit = text -> text.replace("\"quotas\": null", quota);
    Path folder = edited("shaper-2-filter", "shaper.json", false, edit);
    Shaper shaper = Shaper.load(folder, 1, 2);
    var times = new ConcurrentSkipListSet<Long>();
    AtomicLong next = new AtomicLong();
    Callable<Void> worker = () -> {
      for (long number = next.incrementAndGet(); number <= 8000; number = next.incrementAndGet()) {
        if (number % 500 == 0) {
          shaper.reload(folder, 1);
        }
        if (shaper.decide(requestAt(number), BIDDERS).called().contains("dsp00")) {
          times.add(number);
        }
      }
      return null;
    };
    var threads = Executors.newFixedThreadPool(4);
    var results = threads.invokeAll(Collections.nCopies(4, worker));
    threads.shutdown();
    for (var result : results) {
      result.get();
    }
    times.forEach(first -> check(times.subSet(first, first + 1000).size() <= 50, first));
    check(times.size() > 300 && shaper.counts().get("requests") == 8000, shaper.counts());
  }

  private static void aServersOwnTypesAreReadAsThePlainOnes() throws IOException {
    Shaper shaper = Shaper.load(FORMATS.resolve("shaper-2-replacement"), 1, 1);
    long time = 1_767_225_600_000L;
    List<?> units = List.of(Map.of("ad_unit", "top", "floor", 0.5), Map.of("ad_unit", "side"));
    Object[][] alike = {
        {"auction_id", "a-b", "a-b".getBytes(StandardCharsets.UTF_8)},
        {"device", "phone", "phone".getBytes(StandardCharsets.UTF_8)},
        {"timestamp", time, new Date(time)},
        {"timestamp", time, LocalDate.of(2026, 1, 1).atStartOfDay()},
        {"timestamp", time, "20260101T000000Z"},
        {"timestamp", time, "2026-01-01 01:00:00 +0100"},
        {"ad_units", units, units.toArray()},
        {"ad_units", units, new LinkedHashSet<>(units)},
    };
    for (Object[] forms : alike) {
      List<Object> rows = new ArrayList<>();
      // The second moves the clock, so that it cannot stand in for a time that is not read.
      for (Object value : List.of(forms[1], time + 1_000_000, forms[2])) {
        Map<String, Object> request = requestAt(5000);
        request.put((String) forms[0], value);
        rows.add(shaper.decide(request, BIDDERS).rows());
      }
      check(rows.get(0).equals(rows.get(2)), rows);
    }
  }

  private static void noValueThrowsOrSpoilsTheLog() throws IOException {
    List<Object> odd = Arrays.asList(
        null, Double.NaN, Float.POSITIVE_INFINITY, -1, 1e300, Long.MIN_VALUE,
        9_100_000_000_000_000_000L, new BigDecimal("1e999999"), "\ud800", "", "9".repeat(5000),
        "1"
            + ",000".repeat(5000),
        'x', Instant.MAX, LocalDate.MIN, DayOfWeek.MONDAY, "2026-13-01", new int[1], new Object(),
        Arrays.asList(null, 1), new TreeMap<>(Map.of(1, 2)), Collections.nCopies(200, Map.of()));
    for (String sample : List.of("shaper-1", "shaper-2-replacement", "shaper-2-sampled")) {
      Shaper shaper = Shaper.load(FORMATS.resolve(sample), 1, 1);
      check(shaper.decide(null, null).rows().isEmpty(), "a request of nothing has rows");
      for (Object value : odd) {
        for (String key :
             List.of("auction_id", "timestamp", "floor", "device", "ad_units", "ad_unit")) {
          Map<String, Object> request = requestAt(1);
          request.put(key, value);
          Map<String, Object> bidders = new HashMap<>(BIDDERS);
          bidders.put("dsp02", Collections.singletonMap("user_matched", value));
          bidders.put(value == null ? null : value.toString(), value);
          Decision decision = shaper.decide(request, bidders, null, Arrays.asList(null, "dsp01"));
          Json.parse(Json.write(decision.rows()));
          decision.probabilities().values().forEach(
              chance -> check(chance >= 0 && chance <= 1, key));
          check(decision.called().contains("dsp01"), key);
        }
      }
    }
  }

  private static void aDamagedFileGivesOnlyOurException(int rounds) throws Exception {
    Random random = new Random(1);
    List<String> words =
        List.of("", "-1", "0", "99", "1e999", "null", "\"", "[", "NaN", "\nTree=", " ");
    int refused = 0;
    for (int round = 0; round < rounds; round++) {
      UnaryOperator<String> edit = text -> {
        int at = random.nextInt(Math.min(text.length(), 6000) + 1);
        String rest = text.substring(Math.min(at + random.nextInt(4), text.length()));
        return text.substring(0, at) + words.get(random.nextInt(words.size())) + rest;
      };
      try {
        Path folder = edited("shaper-2-replacement", FILES.get(round % FILES.size()), true, edit);
        Json.parse(Json.write(Shaper.load(folder, 1, 1).decide(requestAt(1), BIDDERS).rows()));
      } catch (ShaperException refusal) {
        refused++;
      }
    }
    check(refused > rounds / 3, refused);
  }
}
