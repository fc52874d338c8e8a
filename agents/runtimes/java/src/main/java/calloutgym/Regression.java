package calloutgym;

import java.util.Arrays;
import java.util.HashMap;
import java.util.Map;

/** A sum of effects, and the trees that correct it. */
final class Regression {
  private static final int DEPTH = 6;
  private static final int LEAVES = 1 << DEPTH;
  private static final int MAX_TREES = 1000;

  /** A full tree, which is walked without a branch. Node i has the children 2i and 2i + 1. */
  record Tree(int[] inputs, long[] thresholds, double[] leaves) {}

  private final float[] effects;
  private final Tree[] trees;
  private final Feature[] features;
  private final int[] starts; // of each feature's effects
  private final int nBidders;
  private final int nInputs;

  Regression(double[] means, Tree[] trees, Feature[] features, int nBidders) {
    this.trees = trees;
    this.features = features;
    this.nBidders = nBidders;
    starts = new int[features.length];
    long count = nBidders + 1;
    for (int at = 0; at < features.length; at++) {
      starts[at] = (int) count;
      count += (features[at].missingLevel + 1L) * (nBidders + 1);
    }
    Json.require(count == means.length, "the effects do not fit the features and the bidders");
    effects = new float[means.length];
    for (int at = 0; at < means.length; at++) {
      effects[at] = (float) means[at];
    }
    nInputs = 2 + Arrays.stream(features).mapToInt(one -> one.isCategory ? 2 : 3).sum();
    for (Tree tree : trees) {
      boolean fits = Arrays.stream(tree.inputs()).allMatch(input -> input < nInputs);
      Json.require(fits, "a tree tests something other than this model's inputs");
    }
  }

  /** The log-odds or the mean log-bid of each call. */
  double[] scores(Request.Unit unit, Call[] calls) {
    int n = calls.length;
    float[] sums = new float[n];
    int[] inputs = new int[nInputs * n]; // [input][call], ordered
    for (int row = 0; row < n; row++) {
      float own = effect(0, calls[row].bidder.place);
      sums[row] = own + effects[nBidders];
      inputs[n + row] = ordered(own);
    }
    int numbers = n * (2 + 2 * features.length);
    for (int at = 0; at < features.length; at++) {
      Feature feature = features[at];
      for (int row = 0; row < n; row++) {
        Feature.Encoded value =
            (feature.isOfBidder ? calls[row].candidate.encoded : unit.encoded())[at];
        if (value.level() != Feature.UNSEEN) {
          int start = starts[at] + value.level() * (nBidders + 1);
          float withBidder = effect(start, calls[row].bidder.place);
          sums[row] = sums[row] + withBidder + effects[start + nBidders];
          inputs[n * (2 + 2 * at) + row] = ordered(withBidder);
          inputs[n * (3 + 2 * at) + row] = ordered(effects[start + nBidders]);
        }
        if (!feature.isCategory) {
          inputs[numbers++] = ordered(value.input());
        }
      }
    }
    double[] scores = new double[n];
    for (int row = 0; row < n; row++) {
      scores[row] = sums[row];
      inputs[row] = ordered(sums[row]);
    }
    int[] reached = new int[n];
    for (Tree tree : trees) {
      add(tree, inputs, reached, scores);
    }
    return scores;
  }

  private float effect(int start, int place) {
    return place == Feature.UNSEEN ? 0 : effects[start + place];
  }

  /** It goes level by level over all rows, so that the processor overlaps their loads. */
  private static void add(Tree tree, int[] inputs, int[] reached, double[] scores) {
    int[] tested = tree.inputs();
    long[] thresholds = tree.thresholds();
    Arrays.fill(reached, 1);
    for (int level = 0; level < DEPTH; level++) {
      for (int row = 0; row < reached.length; row++) {
        int node = reached[row];
        long gap = thresholds[node] - inputs[tested[node] * reached.length + row];
        reached[row] = 2 * node + (int) (gap >>> 63);
      }
    }
    for (int row = 0; row < reached.length; row++) {
      scores[row] += tree.leaves()[reached[row] - LEAVES];
    }
  }

  /** Maps floats to whole numbers in the same order, which compare without a branch. */
  private static int ordered(float number) {
    int bits = Float.floatToRawIntBits(number + 0f);
    return bits ^ ((bits >> 31) & Integer.MAX_VALUE);
  }

  /** Reads LightGBM's text. An empty file has no trees. */
  static Tree[] readTrees(String text) {
    int end = text.indexOf("end of trees");
    String[] blocks = text.substring(0, Math.max(end, 0)).split("\nTree=");
    boolean isWhole = blocks.length > 1 && blocks.length <= MAX_TREES + 1;
    Json.require(text.isEmpty() || isWhole, "it is not a whole LightGBM model of 1 to 1000 trees");
    return Arrays.stream(blocks).skip(1).map(Regression::readTree).toArray(Tree[] ::new);
  }

  private static Tree readTree(String block) {
    Map<String, String[]> lists = new HashMap<>();
    for (String line : block.split("\n")) {
      String[] parts = line.split("=", 2);
      if (parts.length == 2 && !parts[1].isEmpty()) {
        lists.put(parts[0], parts[1].split(" "));
      }
    }
    Tree tree = new Tree(new int[LEAVES], new long[LEAVES], new double[LEAVES]);
    int[] from = new int[2 * LEAVES]; // LightGBM's node at each place; it writes leaf i as -i - 1
    from[1] = lists.containsKey("split_feature") ? 0 : -1;
    for (int place = 1; place < LEAVES; place++) {
      int node = from[place];
      from[2 * place] = node < 0 ? node : (int) item(lists, "left_child", node);
      from[2 * place + 1] = node < 0 ? node : (int) item(lists, "right_child", node);
      if (node >= 0) {
        double cut = item(lists, "threshold", node);
        double kind = item(lists, "decision_type", node);
        tree.inputs()[place] = (int) item(lists, "split_feature", node);
        tree.thresholds()[place] =
            ordered((float) cut > cut ? Math.nextDown((float) cut) : (float) cut);
        Json.require(
            tree.inputs()[place] >= 0 && (kind == 0 || kind == 2), "a split is of another kind");
      }
    }
    for (int leaf = 0; leaf < LEAVES; leaf++) {
      tree.leaves()[leaf] = item(lists, "leaf_value", -from[LEAVES + leaf] - 1);
      Json.require(Math.abs(tree.leaves()[leaf]) < 1e3, "a leaf's value is out of range");
    }
    return tree;
  }

  private static double item(Map<String, String[]> lists, String name, int at) {
    String[] words = lists.getOrDefault(name, new String[0]);
    Json.require(at >= 0 && at < words.length, "a tree is too deep, or incomplete");
    return Double.parseDouble(words[at]);
  }
}
