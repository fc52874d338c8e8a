package calloutgym;

import java.io.IOException;
import java.io.InputStream;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.NoSuchFileException;
import java.nio.file.Path;
import java.util.HexFormat;
import java.util.Map;
import java.util.function.Function;

/** Reads a shaper's files, and blames the one that is at fault. */
final class ShaperFolder {
  private static final int NEWEST_FORMAT = 2;
  private static final int MAX_BYTES = 1 << 28;

  private final Path folder;

  ShaperFolder(Path folder) {
    this.folder = folder;
  }

  Model readModel() throws ShaperException {
    Map<String, Object> stored = read("shaper.json", text -> Json.object(Json.parse(text)));
    if (stored.get("format_version") instanceof Long format && format > NEWEST_FORMAT) {
      throw refusal("it has the newer format " + format + "; upgrade this library", null);
    }
    Map<String, Object> digests = read("shaper.json", unused -> Json.object(stored.get("sha256")));
    Map<String, Object> effects =
        vouched("effects.json", digests, text -> Json.object(Json.parse(text)));
    Regression.Tree[] chance = vouched("chance.txt", digests, Regression::readTrees);
    Regression.Tree[] size = vouched("size.txt", digests, Regression::readTrees);
    // The hashes vouch for the other three, so a misfit is the description's.
    return read("shaper.json", unused -> new Model(stored, effects, chance, size));
  }

  private <T> T vouched(String name, Map<String, Object> digests, Function<String, T> parse)
      throws ShaperException {
    return read(name, text -> {
      boolean isSame = HexFormat.of().formatHex(Coins.sha256(text)).equals(digests.get(name));
      Json.require(isSame, "it is not the file that shaper.json was written with");
      return parse.apply(text);
    });
  }

  /** {@code parse} throws an IllegalArgumentException for text that it refuses. */
  <T> T read(String name, Function<String, T> parse) throws ShaperException {
    try (InputStream file = Files.newInputStream(folder.resolve(name))) {
      byte[] bytes = file.readNBytes(MAX_BYTES + 1);
      Json.require(bytes.length <= MAX_BYTES, "it is larger than the limit of 256 MiB");
      // Git or an editor may have left a byte order mark, or other line ends.
      String text = new String(bytes, StandardCharsets.UTF_8).replace("\r\n", "\n");
      return parse.apply(text.startsWith("\ufeff") ? text.substring(1) : text);
    } catch (IOException | IllegalArgumentException cause) {
      String reason = cause instanceof NoSuchFileException ? "no such file" : cause.getMessage();
      throw refusal(
          name + " is missing or damaged (" + reason + "); copy the whole folder again", cause);
    }
  }

  ShaperException refusal(String reason, Throwable cause) {
    return new ShaperException("Cannot serve the shaper in " + folder + ": " + reason + ".", cause);
  }
}
