package calloutgym;

import java.nio.file.Path;
import java.util.Collection;
import java.util.Map;
import java.util.TreeMap;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.atomic.LongAdder;

/**
 * Serves a shaper that callout-gym has fitted: for each ad request it chooses which bidders to
 * call, within their quotas. Any thread may call any method.
 */
public final class Shaper {
  /** All that a reload replaces. Without quotas, {@code limits} is null. */
  record Version(Model model, double traffic, Limits limits) {}

  private final int servers;
  private final Clock clock = new Clock();
  private final Map<String, LongAdder> counts = new ConcurrentHashMap<>();
  private volatile Version current;

  Shaper(int servers) {
    this.servers = servers;
    counts.put("requests", new LongAdder());
  }

  /**
   * Opens a shaper, and checks that this library decides as its test vectors say.
   *
   * @param folder what {@code callout fit} wrote
   * @param traffic the part of the requests that it decides; the others get today's calls
   * @param servers how many share the traffic; each keeps to that part of every quota
   * @throws ShaperException if the folder is damaged, half copied or of a newer format
   */
  public static Shaper load(Path folder, double traffic, int servers) throws ShaperException {
    if (servers < 1) {
      throw new IllegalArgumentException("servers must be at least 1, not " + servers);
    }
    Shaper shaper = new Shaper(servers);
    shaper.reload(folder, traffic);
    return shaper;
  }

  /**
   * Swaps in a new shaper, or a new part of the traffic. Recent calls go on counting towards the
   * quotas. After an exception, the old shaper goes on serving.
   */
  public synchronized void reload(Path folder, double traffic) throws ShaperException {
    if (!(traffic >= 0 && traffic <= 1)) {
      throw new IllegalArgumentException("traffic must be from 0 to 1, not " + traffic);
    }
    ShaperFolder files = new ShaperFolder(folder);
    Model model = files.readModel();
    Vectors.check(files, model);
    try {
      serve(model, model.quotas, traffic, false);
    } catch (IllegalArgumentException cause) {
      throw files.refusal(cause.getMessage(), cause);
    }
  }

  /** With {@code isFirst}, no calls are assumed before the first request. */
  void serve(Model model, Quotas quotas, double traffic, boolean isFirst) {
    Limits earlier = current == null ? null : current.limits();
    Limits limits = quotas == null ? null : new Limits(model, quotas, servers, earlier, isFirst);
    current = new Version(model, traffic, limits);
  }

  /** Decides a request on which today's throttle would call all the bidders, and none is a must. */
  public Decision decide(Map<String, ?> request, Map<String, ?> bidders) {
    return decide(request, bidders, null, null);
  }

  /**
   * Chooses whom to call on one request. A value that is missing or malformed is taken as missing,
   * an unknown bidder is called, and {@link #counts} records both.
   *
   * @param request "auction_id", "timestamp", "floor" and the features, as strings, numbers,
   *     booleans or enums. The time is an Instant, Unix time in any unit, or ISO 8601. With several
   *     impressions, "ad_units" is a list of maps, each with its "ad_unit", "floor" and features.
   * @param bidders all who may be called, each with a map of its own features, or null
   * @param today those whom today's throttle would call, or null for all of them
   * @param mustCall those who have to be called, such as a deal's buyers, even past a quota; or
   *     null
   */
  public Decision decide(
      Map<String, ?> request, Map<String, ?> bidders, Collection<String> today,
      Collection<String> mustCall) {
    Version version = current;
    Model model = version.model();
    Request read = new Request(model, request, clock);
    read.addCandidates(bidders, today, mustCall);

    long seed = Coins.hash(model.key + ":" + read.id);
    boolean isShaped = Coins.uniform(seed, 2) < version.traffic();
    for (Candidate candidate : read.candidates) {
      candidate.coin = Coins.uniform(seed ^ candidate.key, 1);
      candidate.chance = candidate.isToday ? 1 : 0;
    }
    if (isShaped) {
      Valuer.setChances(model, read);
    }
    double holdout = isShaped ? model.holdout : 0;
    double holdoutCoin = Coins.uniform(seed, 0);
    if (version.limits() != null && !read.candidates.isEmpty()) {
      holdout = version.limits().pace(read, isShaped, holdout, holdoutCoin);
    }
    for (String note : read.notes) {
      counts.computeIfAbsent(note, unused -> new LongAdder()).increment();
    }
    return new Decision(version, read, isShaped, holdoutCoin < holdout, holdout);
  }

  /** How many "requests" were decided, and how many had each fault or were paced. */
  public Map<String, Long> counts() {
    Map<String, Long> sums = new TreeMap<>();
    counts.forEach((note, count) -> sums.put(note, count.sum()));
    return sums;
  }
}
