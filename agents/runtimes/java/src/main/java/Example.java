import calloutgym.Decision;
import calloutgym.Json;
import calloutgym.Shaper;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.OutputStreamWriter;
import java.io.Writer;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardOpenOption;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.concurrent.atomic.AtomicInteger;

/**
 * Decides the requests on standard input, one JSON object on each line.
 *
 * <pre>
 * java -cp out Example SHAPER [--log FILE] [--traffic P] [--bench] [--threads N] &lt;
 * requests.jsonl
 * </pre>
 *
 * <p>A line has "request" and "bidders", and may have "today" and "must_call". For --log it may
 * have "bids": by bidder, a price or prices by ad unit. They stand in for the answers to real
 * calls.
 */
public final class Example {
  private static final int WARM_UP = 100_000; // decisions, for the just-in-time compiler

  private record Line(
      Map<String, ?> request, Map<String, ?> bidders, List<String> today, List<String> mustCall,
      Map<String, ?> bids) {
    static Line parse(String text) {
      Map<String, ?> line = Map.of();
      try {
        line = byName(Json.parse(text));
      } catch (IllegalArgumentException cause) {
        System.err.println("A line is no request, so nobody is called: " + cause.getMessage());
      }
      return new Line(
          byName(line.get("request")), byName(line.get("bidders")),
          line.get("today") == null ? null : List.copyOf(byName(line.get("today")).keySet()),
          List.copyOf(byName(line.get("must_call")).keySet()), byName(line.get("bids")));
    }

    /** An object as it is, or names without values. */
    static Map<String, ?> byName(Object given) {
      Map<String, Object> values = new LinkedHashMap<>();
      if (given instanceof Map<?, ?> map) {
        map.forEach((name, value) -> values.put(String.valueOf(name), value));
      } else if (given != null) {
        for (Object name : given instanceof List<?> list ? list : List.of(given)) {
          values.put(name instanceof Map || name instanceof List ? "" : String.valueOf(name), null);
        }
      }
      return values;
    }

    Decision decideBy(Shaper shaper) {
      return shaper.decide(request, bidders, today, mustCall);
    }
  }

  private Example() {}

  public static void main(String[] words) throws InterruptedException {
    List<String> arguments = List.of(words);
    var in = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    try {
      if (arguments.isEmpty()) {
        throw new IllegalArgumentException("Give a shaper's folder: Example SHAPER [--bench]");
      }
      double traffic = Double.parseDouble(option(arguments, "--traffic", "1"));
      Shaper shaper = Shaper.load(Path.of(words[0]), traffic, 1);
      if (arguments.contains("--bench")) {
        List<Line> lines = in.lines().filter(text -> !text.isBlank()).map(Line::parse).toList();
        bench(shaper, lines, Integer.parseInt(option(arguments, "--threads", "0")));
      } else {
        serve(shaper, in, option(arguments, "--log", null));
      }
    } catch (IOException | IllegalArgumentException cause) {
      System.err.println(cause);
      System.exit(1);
    }
  }

  private static String option(List<String> arguments, String name, String otherwise) {
    int at = arguments.indexOf(name) + 1;
    return at > 0 && at < arguments.size() ? arguments.get(at) : otherwise;
  }

  private static void serve(Shaper shaper, BufferedReader in, String log) throws IOException {
    try (Writer out = new OutputStreamWriter(System.out, StandardCharsets.UTF_8);
         Writer rows = log == null
             ? null
             : Files.newBufferedWriter(Path.of(log), StandardOpenOption.CREATE_NEW)) {
      for (String text = in.readLine(); text != null; text = in.readLine()) {
        if (!text.isBlank()) {
          Line line = Line.parse(text);
          Decision decision = line.decideBy(shaper);
          out.write("{\"called\":" + Json.write(decision.called()));
          out.write(",\"probabilities\":" + Json.write(decision.probabilities()) + "}\n");
          if (rows != null) {
            writeRows(rows, decision, line);
          }
        }
        if (!in.ready()) {
          out.flush();
        }
      }
    }
    System.err.println(Json.write(shaper.counts()));
  }

  private static void writeRows(Writer to, Decision decision, Line line) throws IOException {
    for (Map<String, Object> row : decision.rows()) {
      Object bid = row.get("status") == null ? line.bids().get(row.get("bidder")) : null;
      row.put("bid", bid instanceof Map<?, ?> byUnit ? byUnit.get(row.get("ad_unit")) : bid);
      to.write(Json.write(row) + "\n");
    }
  }

  /** Times the last pass, from requests in memory to their decisions. */
  private static void bench(Shaper shaper, List<Line> lines, int threads)
      throws InterruptedException {
    if (lines.isEmpty()) {
      throw new IllegalArgumentException("There are no requests on standard input.");
    }
    double[] times = new double[lines.size()];
    double mean = 0;
    for (int pass = 0; pass < 3 + Math.min(WARM_UP / times.length, 1000); pass++) {
      long start = System.nanoTime();
      List<Thread> workers = new ArrayList<>();
      AtomicInteger next = new AtomicInteger(); // threads take requests in order, as from a queue
      for (int thread = 0; thread < Math.max(threads, 1); thread++) {
        workers.add(new Thread(() -> time(shaper, lines, next, times)));
        workers.get(thread).start();
      }
      for (Thread worker : workers) {
        worker.join();
      }
      mean = (System.nanoTime() - start) / 1e3 / times.length;
    }
    Arrays.sort(times);
    double slow = times[(int) (times.length * 0.99)];
    System.out.printf(Locale.ROOT, threads == 0 ? "%.2f%n" : "%.2f %.2f%n", mean, slow);
  }

  private static void time(Shaper shaper, List<Line> lines, AtomicInteger next, double[] times) {
    for (int at = next.getAndIncrement(); at < times.length; at = next.getAndIncrement()) {
      long before = System.nanoTime();
      lines.get(at).decideBy(shaper);
      times[at] = (System.nanoTime() - before) / 1e3;
    }
  }
}
